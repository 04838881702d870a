-- The twin of engine/token_bucket.go.
builders[1] = function()
  local bucket = {}

  function bucket.load(stamp, count, extra, spec)
    local window = spec.window
    local elapsed = now - stamp
    local dripped = elapsed * spec.count
    local changed = false
    if extra >= window or elapsed < -window or dripped > (count + 1) * window then
      count = 0
    elseif elapsed > 0 then
      local tokens, part = mulDiv(elapsed, spec.count, window)
      stamp, count, extra = now, count - tokens, extra + part
      if extra >= window then count, extra = count - 1, extra - window end
    elseif elapsed < 0 then -- The clock was set back.
      stamp = now
      changed = true
    end
    if count <= 0 then stamp, count, extra = now, 0, 0 end
    return {
      spec = spec, stamp = stamp, count = count, extra = extra,
      used = count, held = 0, sameEnd = false, changed = changed,
    }
  end

  function bucket.wait(c, target)
    local window, rate = c.spec.window, c.spec.count
    local extra = c.extra
    local excess = c.count - target
    if rate == 0 then return window end
    local wait, rem = mulDiv(excess < MAX_COUNT and excess or MAX_COUNT, window, rate)
    if rem > extra then
      wait = wait + 1
    elseif extra > 0 then
      wait = wait - floor((extra - rem) / rate)
    end
    wait = c.stamp - now + wait
    return wait < MAX_WAIT and wait or MAX_WAIT
  end

  function bucket.charge(c, n)
    local count = c.count + n
    if count > MAX_COUNT then count = MAX_COUNT end
    c.count, c.used = count, count
    return bucket.wait(c, 0)
  end

  function bucket.refund(c, n)
    c.count = max(0, c.count - n)
    c.used = c.count
    if c.count == 0 then c.extra = 0 end
  end

  function bucket.keep(c) return bucket.wait(c, 0) end

  return bucket
end
