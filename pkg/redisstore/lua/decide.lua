-- Decides a batch of requests, in order, at one instant: one MGET, then one
-- SET for each key that changed. The reply is described in batch.go.

-- The values of engine.Charge, then those of op.go.
local IF_ROOM, IF_ALLOWED, ALWAYS, IF_OVERSHOT, FORGET = 0, 1, 2, 4, 5

local reply = { pack('<d', now) }

if specCount == 0 then
  -- A probe. This writes nothing, yet fails on a Redis that takes no writes.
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
  if id == LEAKY_BUCKET then need = min(need, 1) end
  specs[i] = {
    algorithm = algorithms[id + 1], charge = charge, shadow = shadow == 1, cost = cost,
    count = count, window = window, maxDelay = maxDelay, periodEnd = periodEnd,
    at = at > 0 and at or now, target = capacity - need, queues = id == LEAKY_BUCKET and count > 0,
  }
end

local stored = redis.call('MGET', unpack(KEYS))
local counters = {}

-- waitFor returns the time until c falls to target, or nil if it never will.
local function waitFor(c, spec, target)
  if c.used <= target then return 0 end
  if target < 0 and not spec.queues then return nil end
  local wait = spec.algorithm.wait(c, target)
  return wait < MAX_WAIT and wait or MAX_WAIT
end

-- settle applies a check's cost if told to, and returns its packed result.
-- delay is nil if the check had no room.
local function settle(c, spec, target, delay, apply)
  local algorithm, cost, peakBefore = spec.algorithm, spec.cost, c.extra
  local room = delay and 1 or 0
  local changed = apply and (cost > 0 or cost < 0 and c.used > 0)
  if not changed then
    delay = 0
  elseif cost > 0 then
    algorithm.charge(c, cost)
  else
    algorithm.refund(c, -cost, spec.at)
  end

  local retry = 0
  if c.used > target and cost >= 0 then
    local wait = waitFor(c, spec, target)
    retry = wait and max(0, wait - spec.maxDelay) or spec.window
  end
  local reset, first, second
  if algorithm == fixedWindow then
    reset, first, second = c.stamp - now, peakBefore, c.extra
  else
    reset, first, second = waitFor(c, spec, 0), delay or 0, 0
  end
  if changed then c.keepFor = reset end
  return pack('<Bddddd', room, c.used, reset, retry, first, second)
end

-- The checks of the current request that wait for its verdict.
local waiting = {}

local replies, size = 1, #input
local allowed, top = true, 0
while cursor <= size do
  local key, specIndex, last
  key, specIndex, last, cursor = read('<HHB', input, cursor)
  local spec, c = specs[specIndex], counters[key]
  if spec.charge == FORGET then
    c = spec.algorithm.load(false, spec)
    counters[key], c.keepFor = c, 0
  elseif not c then
    c = spec.algorithm.load(stored[key], spec)
    counters[key] = c
  end

  local cost, charge, target, delay = spec.cost, spec.charge, spec.target - c.held, 0
  if c.used > target and cost >= 0 then
    delay = waitFor(c, spec, target)
    if not delay or delay > spec.maxDelay then
      delay = nil
      allowed = allowed and spec.shadow
    end
  end

  replies = replies + 1
  local due = charge == IF_ALLOWED or charge == IF_ROOM and delay ~= nil
  if cost < 0 or charge == ALWAYS then
    reply[replies] = settle(c, spec, target, delay, true)
  elseif charge == IF_OVERSHOT then
    reply[replies] = settle(c, spec, target, delay, c.used > spec.count)
  elseif last == 1 and top == 0 then
    reply[replies] = settle(c, spec, target, delay, allowed and due)
  else
    if due then c.held = min(c.held + cost, MAX_COUNT) end
    reply[replies] = ''
    waiting[top + 1], waiting[top + 2], waiting[top + 3] = replies, c, spec
    waiting[top + 4], waiting[top + 5], waiting[top + 6] = target, delay or false, due
    top = top + 6
  end

  if last == 1 then
    for i = 1, top, 6 do
      c = waiting[i + 1]
      c.held = 0
      reply[waiting[i]] = settle(c, waiting[i + 2], waiting[i + 3], waiting[i + 4], allowed and waiting[i + 5])
    end
    allowed, top = true, 0
  end
end

for key = 1, #KEYS do
  local c = counters[key]
  if c.keepFor then
    local ttl = floor(c.keepFor / 1000) + 2
    redis.call('SET', KEYS[key], c.log or pack(STATE, c.stamp, c.count, c.extra), 'PX', ttl > minTTL and ttl or minTTL)
  end
end
return table.concat(reply)
