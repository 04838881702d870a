-- An algorithm works on a counter c, whose field used is always current:
--
--   load(stamp, count, extra, spec)   returns the counter, brought up to now
--   charge(c, n)                      returns the time until the counter is full
--   refund(c, n, at)                  takes back n units that were charged at time at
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
  local window, elapsed, sameEnd = spec.window, now - stamp, true
  if elapsed >= 2 * window or elapsed < -window then
    count, extra = 0, 0
  elseif elapsed >= window then
    stamp, count, extra, sameEnd = stamp + window, 0, count, false
  end
  local used = extra == 0 and count or slidingUsed(stamp, count, extra, window)
  if used == 0 then stamp, extra, sameEnd = now, 0, false end
  return { spec = spec, stamp = stamp, count = count, extra = extra, used = used, held = 0, sameEnd = sameEnd, changed = false }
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
  local current = at < c.stamp and at < now and 0 or min(n, c.count)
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
  local dripped = elapsed * spec.count
  if extra >= window or elapsed < -window or dripped > (count + 1) * window then
    count = 0
  elseif elapsed > 0 then
    local tokens, part = mulDiv(elapsed, spec.count, window)
    stamp, count, extra = now, count - tokens, extra + part
    if extra >= window then count, extra = count - 1, extra - window end
  end
  if count <= 0 then stamp, count, extra = now, 0, 0 end
  return { spec = spec, stamp = stamp, count = count, extra = extra, used = count, held = 0, sameEnd = false, changed = false }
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

local fixedWindow = {}

function fixedWindow.load(stamp, count, extra, spec)
  local window, sameEnd = spec.window, true
  if stamp <= now or stamp > now + 2 * window then
    stamp, count, extra, sameEnd = spec.periodEnd, 0, 0, false
    if stamp == 0 then stamp = now - now % window + window end
  end
  return { spec = spec, stamp = stamp, count = count, extra = extra, used = count, held = 0, sameEnd = sameEnd, changed = false }
end

function fixedWindow.charge(c, n)
  local count = c.count + n
  if count > MAX_COUNT then count = MAX_COUNT end
  c.count, c.used = count, count
  if count > c.extra then c.extra = count end
  return c.stamp - now
end

function fixedWindow.refund(c, n)
  c.count = max(0, c.count - n)
  c.used = c.count
end

function fixedWindow.wait(c) return c.stamp - now end

fixedWindow.keep = fixedWindow.wait

-- A log is a string of seven-byte times, oldest first, one for each unit. It is
-- loaded by loadLog instead.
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

local function loadLog(log, spec)
  if not log or #log % ENTRY_SIZE ~= 0 or entry(log, #log / ENTRY_SIZE) > now + spec.window then
    log = ''
  end
  local expired = entriesUpTo(log, now - spec.window)
  if expired > 0 then log = log:sub(expired * ENTRY_SIZE + 1) end
  return setLog({ spec = spec, held = 0 }, log)
end

local slidingLog = {}

function slidingLog.wait(c, target)
  return entry(c.log, c.used - target) + c.spec.window - now
end

function slidingLog.charge(c, n)
  setLog(c, c.log .. pack(ENTRY, max(now, entry(c.log, c.used))):rep(min(n, MAX_ENTRIES)))
  return slidingLog.wait(c, 0)
end

function slidingLog.refund(c, n, at)
  local last = at < now and entriesUpTo(c.log, at) or c.used
  setLog(c, c.log:sub(1, max(0, last - n) * ENTRY_SIZE) .. c.log:sub(last * ENTRY_SIZE + 1))
end

function slidingLog.keep(c) return max(0, slidingLog.wait(c, 0)) end

-- In the order of engine.Algorithm, which starts at zero.
local algorithms = { slidingWindow, bucket, fixedWindow, slidingLog, bucket }
local LEAKY_BUCKET = 4
