-- Decides a batch of requests, in order, at one instant: one MGET, then one
-- write for each key that changed. The reply is described in batch.go.

-- The values of engine.Charge, then those of op.go.
local IF_ROOM, IF_ALLOWED, ALWAYS, IF_OVERSHOT, FORGET = 0, 1, 2, 4, 5

local reply = { pack('<d', now) }

if specCount == 0 then
  -- A probe. This writes nothing, yet fails on a Redis that takes no writes.
  redis.call('MGET', unpack(KEYS))
  redis.call('SET', KEYS[1], '', 'XX', 'PX', 1)
  return reply[1]
end
if now < validFrom or now >= validUntil then
  -- The caller's calendar periods are for another time. It will ask again.
  return reply[1]
end

local specs = {}
for i = 1, specCount do
  local id, charge, shadow, count, capacity, window, maxDelay, cost, periodEnd, at, expires
  id, charge, shadow, count, capacity, window, maxDelay, cost, periodEnd, at, expires, cursor =
    read('<BBBdddddddd', input, cursor)
  if expires > 0 and now >= expires then cost = 0 end
  local need = max(cost, 0)
  local queues = id == LEAKY_BUCKET and count >= max(cost, 1)
  if queues then need = min(need, 1) end
  specs[i] = {
    algorithm = algorithms[id + 1], charge = charge, shadow = shadow == 1, cost = cost,
    count = count, window = window, maxDelay = maxDelay, periodEnd = periodEnd,
    at = at > 0 and at, target = capacity - need, queues = queues,
  }
end

-- Every algorithm but the log stores three seven-byte numbers. Anything else
-- found under a key counts as a fresh counter.
local STATE, STATE_SIZE = '<I7I7I7', 21

local call, keys = redis.call, KEYS
local stored = call('MGET', unpack(keys))
local counters = {}

local function load(state, spec)
  local algorithm = spec.algorithm
  if algorithm == slidingLog then return loadLog(state, spec) end
  if state and #state == STATE_SIZE then
    local stamp, count, extra = read(STATE, state)
    if count <= MAX_COUNT and extra <= MAX_COUNT then return algorithm.load(stamp, count, extra, spec) end
  end
  return algorithm.load(0, 0, 0, spec)
end

-- reload returns a counter that is already loaded, as spec would find it in a
-- script of its own. Specs may differ in rate or time zone, and one that changed
-- nothing must leave no trace.
local function reload(key, spec)
  local before, c = counters[key], nil
  if before.log then
    c = before
    c.spec = spec
  elseif before.changed then
    c = spec.algorithm.load(before.stamp, before.count, before.extra, spec)
    c.changed = true
    c.sameEnd = c.sameEnd and before.sameEnd
    c.leastKeep = max(spec.algorithm.keep(before), before.leastKeep or 0)
  else
    c = load(stored[key], spec)
  end
  c.held = before.held
  counters[key] = c
  return c
end

-- waitFor returns the time until c falls to target, or nil if it never will.
local function waitFor(c, spec, target)
  if c.used <= target then return 0 end
  if target < 0 and not spec.queues then return nil end
  return spec.algorithm.wait(c, target)
end

-- settle applies a check's cost if told to, and returns its packed result.
-- delay is false if the check had no room.
local function settle(c, spec, target, delay, apply)
  local algorithm, cost, peakBefore, reset = spec.algorithm, spec.cost, c.extra, nil
  local room = delay and 1 or 0
  if apply and cost > 0 then
    reset, c.changed = algorithm.charge(c, cost), true
  else
    if apply and cost < 0 and c.used > 0 then
      algorithm.refund(c, -cost, spec.at)
      c.changed = true
    end
    reset, delay = algorithm == fixedWindow and c.stamp - now or waitFor(c, spec, 0), 0
  end

  local used, retry = c.used, 0
  if used > target and cost >= 0 then
    local wait = waitFor(c, spec, target)
    retry = wait and max(0, wait - spec.maxDelay) or spec.window
  end
  if algorithm == fixedWindow then
    return pack('<Bddddd', room, used, reset, retry, peakBefore, c.extra)
  end
  return pack('<Bddddd', room, used, reset, retry, delay or 0, 0)
end

-- The checks of the current request that wait for its verdict, six fields each.
local waiting, top = {}, 0

local replies, allowed = 1, true
for position = cursor, #input, 5 do
  local key, specIndex, last = read('<HHB', input, position)
  local spec, c = specs[specIndex], counters[key]
  local cost, charge = spec.cost, spec.charge
  if charge == FORGET then
    c = load(nil, spec)
    c.changed = stored[key] ~= false
    counters[key] = c
  elseif not c then
    c = load(stored[key], spec)
    counters[key] = c
  elseif c.spec ~= spec then
    c = reload(key, spec)
  end

  local target, delay = spec.target - c.held, 0
  if c.used > target and cost >= 0 then
    delay = waitFor(c, spec, target)
    if not delay or delay > spec.maxDelay then
      delay, allowed = false, allowed and spec.shadow
    end
  end

  replies = replies + 1
  local due = charge == IF_ROOM and delay or charge == IF_ALLOWED
  if cost < 0 or charge == ALWAYS then
    reply[replies] = settle(c, spec, target, delay, true)
  elseif charge == IF_OVERSHOT then
    reply[replies] = settle(c, spec, target, delay, c.used > spec.count)
  elseif last == 1 and top == 0 then
    reply[replies] = settle(c, spec, target, delay, allowed and due)
  else
    if due then
      local held = c.held + cost
      c.held = held < MAX_COUNT and held or MAX_COUNT
    end
    reply[replies] = ''
    waiting[top + 1], waiting[top + 2], waiting[top + 3] = replies, key, spec
    waiting[top + 4], waiting[top + 5], waiting[top + 6] = target, delay, due
    top = top + 6
  end

  if last == 1 then
    for i = 1, top, 6 do
      key, spec = waiting[i + 1], waiting[i + 2]
      c = counters[key]
      if c.spec ~= spec then c = reload(key, spec) end
      c.held = 0
      reply[waiting[i]] = settle(c, spec, waiting[i + 3], waiting[i + 4], allowed and waiting[i + 5])
    end
    allowed, top = true, 0
  end
end

-- A log shorter than this is cheaper to write whole.
local LONG_LOG_BYTES = 512

-- appendTo writes only what was added to a long log, and reports whether it did.
-- Once a fifth of the string has expired, it is written whole without that part.
local function appendTo(key, c, expiry)
  if mayAppend == 0 or c.whole or #c.log < LONG_LOG_BYTES or 4 * c.skipped > c.used then return false end
  local function runs(command, argument) return type(redis.pcall(command, key, argument)) == 'number' end
  if runs('EXPIRE', expiry) and runs('APPEND', addedEntries(c)) then return true end
  mayAppend = 0
  reply[replies + 1] = '!'
  return false
end

-- Setting an expiry costs Redis as much as the write, and formatting a number
-- half as much again. So expiries are kept where they still suit, and are
-- otherwise whole seconds, formatted once each.
local secondsText = {}
for key = 1, #keys do
  local c = counters[key]
  if c.changed and c.sameEnd then
    call('SET', keys[key], pack(STATE, c.stamp, c.count, c.extra), 'KEEPTTL')
  elseif c.changed then
    local keep = c.spec.algorithm.keep(c)
    if c.leastKeep then keep = max(keep, c.leastKeep) end
    -- Redis times an expiry from the start of the script, a moment before now.
    keep = keep + 1001000
    local seconds = (keep - keep % 1000000) / 1000000
    local expiry = secondsText[seconds]
    if not expiry then
      expiry = string.format('%d', max(seconds, minTTL))
      secondsText[seconds] = expiry
    end
    if not c.log then
      call('SET', keys[key], pack(STATE, c.stamp, c.count, c.extra), 'EX', expiry)
    elseif not appendTo(keys[key], c, expiry) then
      call('SET', keys[key], entriesInUse(c), 'EX', expiry)
    end
  end
end
return table.concat(reply)
