-- An algorithm works on a counter c, whose field used is always current:
--
--   load(stored, spec)   returns the counter, brought up to now
--   charge(c, n)
--   refund(c, n, at)     takes back n units that were charged at time at
--   wait(c, target)      returns the time until used falls to target, which it exceeds
--
-- The fields stamp, count and extra mean what they do in engine/algorithms.go.
-- held is set aside by earlier checks of the request being decided. keepFor is
-- how long the state matters, or false while it needs no writing.

local function counter(spec, stamp, count, extra, used)
  return { spec = spec, stamp = stamp, count = count, extra = extra, used = used, held = 0, keepFor = false }
end

local function slidingUsed(stamp, count, extra, window)
  if extra == 0 then return count end
  return min(count + mulDiv(extra, window - max(now - stamp, 0), window), MAX_COUNT)
end

local slidingWindow = {
  load = function(stored, spec)
    local stamp, count, extra = readState(stored)
    local window, elapsed = spec.window, now - stamp
    if elapsed >= 2 * window or elapsed < -window then
      count, extra = 0, 0
    elseif elapsed >= window then
      stamp, count, extra = stamp + window, 0, count
    end
    local used = slidingUsed(stamp, count, extra, window)
    if used == 0 then stamp, extra = now, 0 end
    return counter(spec, stamp, count, extra, used)
  end,

  charge = function(c, n)
    local count, used = c.count + n, c.used + n
    c.count = count < MAX_COUNT and count or MAX_COUNT
    c.used = used < MAX_COUNT and used or MAX_COUNT
  end,

  refund = function(c, n, at)
    local current = at < c.stamp and at < now and 0 or min(n, c.count)
    c.count, c.extra = c.count - current, max(0, c.extra - (n - current))
    c.used = slidingUsed(c.stamp, c.count, c.extra, c.spec.window)
    if c.used == 0 then c.stamp, c.extra = now, 0 end
  end,

  wait = function(c, target)
    local window = c.spec.window
    local ends, fading, room = c.stamp + window, c.extra, target - c.count
    if room < 0 then
      ends, fading, room = ends + window, c.count, target
    end
    local overlap, rem = mulDiv(room + 1, window, fading)
    if rem == 0 then overlap = overlap - 1 end
    return ends - overlap - now
  end,
}

local bucket = {
  load = function(stored, spec)
    local stamp, count, extra = readState(stored)
    local window, elapsed = spec.window, now - stamp
    if extra >= window or elapsed < -window then
      count = 0
    elseif count > 0 and elapsed > 0 then
      local tokens, part = mulDiv(elapsed, spec.count, window)
      stamp, count, extra = now, count - tokens, extra + part
      if extra >= window then count, extra = count - 1, extra - window end
    end
    if count <= 0 then stamp, count, extra = now, 0, 0 end
    return counter(spec, stamp, count, extra, count)
  end,

  charge = slidingWindow.charge,

  refund = function(c, n)
    c.count = max(0, c.count - n)
    c.used = c.count
    if c.count == 0 then c.extra = 0 end
  end,

  wait = function(c, target)
    local window, rate = c.spec.window, c.spec.count
    if rate == 0 then return window end
    local wait, rem = mulDiv(min(c.count - target, MAX_COUNT), window, rate)
    if rem > c.extra then
      wait = wait + 1
    elseif c.extra > 0 then
      wait = wait - floor((c.extra - rem) / rate)
    end
    return c.stamp - now + wait
  end,
}

local fixedWindow = {
  load = function(stored, spec)
    local stamp, count, extra = readState(stored)
    local window = spec.window
    if stamp <= now or stamp > now + 2 * window then
      stamp, count, extra = spec.periodEnd, 0, 0
      if stamp == 0 then stamp = now - now % window + window end
    end
    return counter(spec, stamp, count, extra, count)
  end,

  charge = function(c, n)
    local count = min(c.count + n, MAX_COUNT)
    c.count, c.used = count, count
    if count > c.extra then c.extra = count end
  end,

  refund = function(c, n)
    c.count = max(0, c.count - n)
    c.used = c.count
  end,

  wait = function(c) return c.stamp - now end,
}

-- A log is a string of seven-byte times, oldest first, one for each unit.
local ENTRY, ENTRY_SIZE, MAX_ENTRIES = '<I7', 7, 10001

local function entry(log, i)
  return i > 0 and read(ENTRY, log, (i - 1) * ENTRY_SIZE + 1) or 0
end

-- entriesUpTo returns how many entries are no later than time.
local function entriesUpTo(log, time)
  local low, high = 0, #log / ENTRY_SIZE
  while low < high do
    local middle = floor((low + high + 1) / 2)
    if entry(log, middle) <= time then low = middle else high = middle - 1 end
  end
  return low
end

local function setLog(c, log)
  if #log > MAX_ENTRIES * ENTRY_SIZE then log = log:sub(-MAX_ENTRIES * ENTRY_SIZE) end
  c.log, c.used = log, #log / ENTRY_SIZE
  return c
end

local slidingLog = {
  load = function(log, spec)
    if not log or #log % ENTRY_SIZE ~= 0 or entry(log, #log / ENTRY_SIZE) > now + spec.window then
      log = ''
    end
    local expired = entriesUpTo(log, now - spec.window)
    if expired > 0 then log = log:sub(expired * ENTRY_SIZE + 1) end
    return setLog(counter(spec, 0, 0, 0, 0), log)
  end,

  charge = function(c, n)
    setLog(c, c.log .. pack(ENTRY, max(now, entry(c.log, c.used))):rep(min(n, MAX_ENTRIES)))
  end,

  refund = function(c, n, at)
    local last = at < now and entriesUpTo(c.log, at) or c.used
    setLog(c, c.log:sub(1, max(0, last - n) * ENTRY_SIZE) .. c.log:sub(last * ENTRY_SIZE + 1))
  end,

  wait = function(c, target)
    return entry(c.log, c.used - target) + c.spec.window - now
  end,
}

-- In the order of engine.Algorithm, which starts at zero.
local algorithms = { slidingWindow, bucket, fixedWindow, slidingLog, bucket }
local LEAKY_BUCKET = 4
