-- An algorithm works on a counter c, whose field used is always current:
--
--   load(stamp, count, extra, spec)   returns the counter, brought up to now
--   charge(c, n)                      returns the time until the counter is full
--   refund(c, n, at)                  takes back n units; at is when they were charged, if known
--   wait(c, target)                   returns the time until used falls to target
--   keep(c)                           returns how long its state matters
--
-- charge and load run for nearly every request, so they avoid calls and fields.
-- stamp, count and extra mean what they do in engine/algorithms.go. held is set
-- aside by earlier checks of the request being decided. sameEnd is true if the
-- key's expiry still suits the state. changed is true if it needs writing.

local slidingWindow = {}

local function slidingUsed(stamp, count, extra, window)
  return min(count + mulDiv(extra, window - max(now - stamp, 0), window), MAX_COUNT)
end

function slidingWindow.load(stamp, count, extra, spec)
  local window, elapsed = spec.window, now - stamp
  local sameEnd, changed = true, false
  if elapsed >= 2 * window or elapsed < -window then
    count, extra = 0, 0
  elseif elapsed >= window then
    stamp, count, extra, sameEnd = stamp + window, 0, count, false
  elseif elapsed < 0 then -- The clock was set back.
    stamp, sameEnd, changed = now, false, true
  end
  local used = extra == 0 and count or slidingUsed(stamp, count, extra, window)
  if used == 0 then stamp, extra, sameEnd = now, 0, false end
  return {
    spec = spec, stamp = stamp, count = count, extra = extra,
    used = used, held = 0, sameEnd = sameEnd, changed = changed,
  }
end

function slidingWindow.charge(c, n)
  local count, used, window = c.count + n, c.used + n, c.spec.window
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
  if c.used == 0 then c.stamp, c.extra, c.sameEnd = now, 0, false end
end

function slidingWindow.wait(c, target)
  local window = c.spec.window
  local ends, fading, room = c.stamp + window, c.extra, target - c.count
  if room < 0 then
    ends, fading, room = ends + window, c.count, target
  end
  local overlap, rem = mulDiv(room + 1, window, fading)
  if rem == 0 then overlap = overlap - 1 end
  return ends - overlap - now
end

function slidingWindow.keep(c) return c.stamp + 2 * c.spec.window - now end

local bucket = {}

function bucket.load(stamp, count, extra, spec)
  local window, elapsed = spec.window, now - stamp
  local dripped, changed = elapsed * spec.count, false
  if extra >= window or elapsed < -window or dripped > (count + 1) * window then
    count = 0
  elseif elapsed > 0 then
    local tokens, part = mulDiv(elapsed, spec.count, window)
    stamp, count, extra = now, count - tokens, extra + part
    if extra >= window then count, extra = count - 1, extra - window end
  elseif elapsed < 0 then -- The clock was set back.
    stamp, changed = now, true
  end
  if count <= 0 then stamp, count, extra = now, 0, 0 end
  return {
    spec = spec, stamp = stamp, count = count, extra = extra,
    used = count, held = 0, sameEnd = false, changed = changed,
  }
end

function bucket.wait(c, target)
  local window, rate, extra, excess = c.spec.window, c.spec.count, c.extra, c.count - target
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

local fixedWindow = {}

function fixedWindow.load(stamp, count, extra, spec)
  local window, ends = spec.window, spec.periodEnd
  local sameEnd, changed = true, false
  if ends == 0 then ends = now - now % window + window end
  if stamp == ends then -- As it nearly always is.
  elseif stamp < ends and spec.periodEnd > 0 and ends <= latestEnd(stamp, window) then
    -- The time zone was changed to one in which this period ends later.
    stamp, sameEnd, changed = ends, false, true
  elseif stamp <= now or stamp > now + 2 * window then
    stamp, count, extra, sameEnd = ends, 0, 0, false
  elseif stamp > ends and stamp > now + longestWindow(spec) then -- The clock was set back.
    stamp, sameEnd, changed = ends, false, true
  end
  return {
    spec = spec, stamp = stamp, count = count, extra = extra,
    used = count, held = 0, sameEnd = sameEnd, changed = changed,
  }
end

function fixedWindow.charge(c, n)
  local count = c.count + n
  if count > MAX_COUNT then count = MAX_COUNT end
  c.count, c.used = count, count
  if count > c.extra then c.extra = count end
  return c.stamp - now
end

function fixedWindow.refund(c, n, at)
  local count = max(0, c.count - n)
  -- A charge that is undone never counted, so it leaves no peak behind.
  if at and c.extra == c.count then c.extra = count end
  c.count, c.used = count, count
end

function fixedWindow.wait(c) return c.stamp - now end

-- A quota outlives its period, in case it is moved to a zone where that goes on.
function fixedWindow.keep(c)
  return (c.spec.periodEnd > 0 and latestEnd(c.stamp, c.spec.window) or c.stamp) - now
end

-- A log is a string of seven-byte times, oldest first, one for each unit. It may
-- be long, so it is not copied for a charge. The units in use are those of c.log
-- after the first c.skipped, and then c.added more, which were all charged now.
-- c.whole is true if c.log is no longer the string that is stored.
local ENTRY, ENTRY_SIZE, MAX_ENTRIES = '<I7', 7, 10001

local function entry(log, i)
  return read(ENTRY, log, (i - 1) * ENTRY_SIZE + 1)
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

local function addedEntries(c) return pack(ENTRY, now):rep(c.added) end

local function entriesInUse(c) return c.log:sub(c.skipped * ENTRY_SIZE + 1) .. addedEntries(c) end

local slidingLog = {}

function slidingLog.charge(c, n)
  local used = c.used + min(n, MAX_ENTRIES)
  local size = #c.log / ENTRY_SIZE
  c.used = min(used, MAX_ENTRIES)
  c.skipped = min(c.skipped + used - c.used, size)
  c.added = c.used - (size - c.skipped)
  return c.spec.window
end

-- loadLog takes the place of load.
local function loadLog(log, spec)
  local c = { spec = spec, log = '', skipped = 0, added = 0, used = 0, held = 0, whole = true, changed = false }
  if not log or log == '' or #log % ENTRY_SIZE ~= 0 then return c end
  local size = #log / ENTRY_SIZE
  local newest = entry(log, size)
  if newest > now + spec.window then return c end

  c.log, c.whole = log, false
  c.skipped = max(entriesUpTo(log, now - spec.window), size - MAX_ENTRIES)
  c.used = size - c.skipped
  if newest > now then -- The clock was set back.
    local past = max(entriesUpTo(log, now), c.skipped)
    c.log, c.added = log:sub(1, past * ENTRY_SIZE), size - past
    c.whole, c.changed = true, true
  end
  return c
end

function slidingLog.wait(c, target)
  local position = c.used - target
  local charged = position > c.used - c.added and now or entry(c.log, c.skipped + position)
  return charged + c.spec.window - now
end

function slidingLog.refund(c, n, at)
  local log = entriesInUse(c)
  local last = at and entriesUpTo(log, at) or c.used
  c.log = log:sub(1, max(0, last - n) * ENTRY_SIZE) .. log:sub(last * ENTRY_SIZE + 1)
  c.used = #c.log / ENTRY_SIZE
  c.skipped, c.added, c.whole = 0, 0, true
end

function slidingLog.keep(c) return c.used > 0 and slidingLog.wait(c, 0) or 0 end

-- In the order of engine.Algorithm, which starts at zero.
local algorithms = { slidingWindow, bucket, fixedWindow, slidingLog, bucket }
local LEAKY_BUCKET = 4
