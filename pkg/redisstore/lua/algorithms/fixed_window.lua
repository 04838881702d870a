-- The twin of engine/fixed_window.go.
builders[2] = function()
  local MINUTE, HOUR, DAY = 60e6, 3600e6, 86400e6
  local ZONE_SPREAD, DATE_LINE = 26 * HOUR, 13 * HOUR + 52 * MINUTE

  -- latestEnd returns the latest that a calendar period can end in any time zone,
  -- given when it ends in one. It and longestWindow follow engine/calendar.go.
  local function latestEnd(ends, window)
    if window > DAY then return ends + ZONE_SPREAD end
    local offset = window == DAY and DATE_LINE or HOUR - 1
    return ends + window - 1 - (ends + offset) % window
  end

  local function longestWindow(spec)
    local window = spec.window
    local longest = window + min(floor(window / 10), MINUTE)
    if spec.periodEnd == 0 or window == HOUR then return longest end
    return longest + HOUR + (window > 7 * DAY and DAY or 0)
  end

  local fixedWindow = { aligned = true }

  function fixedWindow.load(stamp, count, extra, spec)
    local window, ends = spec.window, spec.periodEnd
    local sameEnd, changed = true, false
    if ends == 0 then ends = now - now % window + window end
    if stamp == ends then -- As it nearly always is.
    elseif stamp < ends and spec.periodEnd > 0 and ends <= latestEnd(stamp, window) then
      -- The time zone was changed to one in which this period ends later.
      stamp = ends
      sameEnd, changed = false, true
    elseif stamp <= now or stamp > now + 2 * window then
      stamp, count, extra = ends, 0, 0
      sameEnd = false
    elseif stamp > ends and stamp > now + longestWindow(spec) then -- The clock was set back.
      stamp = ends
      sameEnd, changed = false, true
    end
    return {
      spec = spec, stamp = stamp, count = count, extra = extra,
      used = count, held = 0, sameEnd = sameEnd, changed = changed,
    }
  end

  -- The peak is below the count by what leases hold, or have spent and not yet told.
  function fixedWindow.charge(c, n)
    local count, purpose = c.count, c.spec.purpose
    if purpose == FOR_REQUEST_IF_ROOM and count >= c.spec.count then
      fixedWindow.deny(c)
      return c.stamp - now
    end
    if purpose ~= FOR_SPENDING then
      count = count + n
      if count > MAX_COUNT then count = MAX_COUNT end
      c.count, c.used = count, count
    end
    local peak = c.extra
    if purpose ~= FOR_LEASE and count > peak then c.extra = count - peak > n and peak + n or count end
    return c.stamp - now
  end

  -- A full counter has reached its peak, even if a lease that was lost never tells. One
  -- whose peak is far short may be full of leases that were taken under a larger limit.
  function fixedWindow.deny(c)
    local limit = c.spec.count
    if c.count >= limit and c.extra < limit and c.extra >= 0.9 * limit then c.extra, c.changed = limit, true end
  end

  function fixedWindow.refund(c, n, at)
    if c.spec.purpose == FOR_LEASE and c.count < n then return end -- It was reset, and the lease forgotten.
    local count = max(0, c.count - n)
    -- A charge that is undone never counted, so it leaves no peak behind.
    if at and c.extra <= c.count and c.spec.purpose ~= FOR_LEASE then c.extra = max(0, c.extra - n) end
    c.count, c.used = count, count
  end

  function fixedWindow.wait(c) return c.stamp - now end

  -- A quota outlives its period, in case it is moved to a zone where that goes on. plain.lua repeats this.
  function fixedWindow.keep(c)
    return (c.spec.periodEnd > 0 and latestEnd(c.stamp, c.spec.window) or c.stamp) - now
  end

  return fixedWindow
end
