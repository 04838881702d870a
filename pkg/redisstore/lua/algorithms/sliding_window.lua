-- The twin of engine/sliding_window.go.
builders[0] = function()
  local slidingWindow = {}

  local function slidingUsed(stamp, count, extra, window)
    return min(count + mulDiv(extra, window - max(now - stamp, 0), window), MAX_COUNT)
  end

  function slidingWindow.load(stamp, count, extra, spec)
    local window = spec.window
    local elapsed = now - stamp
    local sameEnd, changed = true, false
    if elapsed >= 2 * window or elapsed < -window then
      count, extra = 0, 0
    elseif elapsed >= window then
      stamp, count, extra = stamp + window, 0, count
      sameEnd = false
    elseif elapsed < 0 then -- The clock was set back.
      stamp = now
      sameEnd, changed = false, true
    end
    local used = extra == 0 and count or slidingUsed(stamp, count, extra, window)
    if used == 0 then
      stamp, extra = now, 0
      sameEnd = false
    end
    return {
      spec = spec, stamp = stamp, count = count, extra = extra,
      used = used, held = 0, sameEnd = sameEnd, changed = changed,
    }
  end

  function slidingWindow.charge(c, n)
    local window = c.spec.window
    local count, used = c.count + n, c.used + n
    if used > MAX_COUNT then count, used = min(count, MAX_COUNT), MAX_COUNT end
    c.count, c.used = count, used
    -- This is wait(c, 0).
    local last = window - 1
    return c.stamp + 2 * window - now - (last - last % count) / count
  end

  function slidingWindow.refund(c, n, at)
    local current = at and at < c.stamp and 0 or min(n, c.count)
    c.count, c.extra = c.count - current, max(0, c.extra - (n - current))
    c.used = slidingUsed(c.stamp, c.count, c.extra, c.spec.window)
    if c.used == 0 then
      c.stamp, c.extra = now, 0
      c.sameEnd = false
    end
  end

  function slidingWindow.wait(c, target)
    local window = c.spec.window
    local ends = c.stamp + window
    local fading = c.extra
    local room = target - c.count
    if room < 0 then
      ends = ends + window
      fading = c.count
      room = target
    end
    local overlap, rem = mulDiv(room + 1, window, fading)
    if rem == 0 then overlap = overlap - 1 end
    return ends - overlap - now
  end

  function slidingWindow.keep(c) return c.stamp + 2 * c.spec.window - now end

  return slidingWindow
end
