-- Decides a batch of requests, in order, at one instant: one MGET, then one
-- write for each key that changed. The reply is described in batch.go.

-- When a cost is charged. 0 to 3 are engine.Charge, whose 3, never, needs no name here.
local IF_ROOM, IF_ALLOWED, ALWAYS = 0, 1, 2
local IF_OVERSHOT = 4 -- a debt, charged only while the counter is still over its limit
local FORGET = 5      -- a reset

local reply = { pack('<d', now) }

if specCount == 0 then
  -- A probe. This writes nothing, yet fails on a Redis that takes no writes.
  call('MGET', unpack(KEYS))
  call('SET', KEYS[1], '', 'XX', 'PX', 1)
  return reply[1]
end
if now < validFrom or now >= validUntil then
  -- The caller's calendar periods are for another time. It will ask again.
  return reply[1]
end

-- builders.lua says what a spec's fields mean. One that undoes a charge does
-- nothing after expires, when that charge has ceased to count.
local algorithms, specs = {}, {}
for i = 1, specCount do
  local id, count, target, window, cost, periodEnd, charge, purpose, shadow, queues, maxDelay, at, expires, holder
  id, count, target, window, cost, periodEnd, charge, purpose, shadow, queues, maxDelay, at, expires, holder, cursor =
    read('<BdddddBBBBdddd', input, cursor)
  algorithms[id] = algorithms[id] or builders[id]()
  specs[i] = {
    algorithm = algorithms[id], charge = charge, shadow = shadow == 1, queues = queues == 1,
    count = count, target = target, window = window, maxDelay = maxDelay,
    cost = expires > 0 and now >= expires and 0 or cost, periodEnd = periodEnd, at = at > 0 and at,
    holder = holder, purpose = purpose, spent = purpose == FOR_SPENDING and cost,
  }
end

local accountsInput = ARGV[2]
local counterCount = accountsInput and read('<H', accountsInput) or #keys
local stored = call('MGET', unpack(keys, 1, counterCount))
local counters = {}

local function load(state, spec)
  local algorithm = spec.algorithm
  if algorithm.decode then return algorithm.decode(state, spec) end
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
  local before = counters[key]
  local c
  if spec.algorithm.decode then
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
  local algorithm, cost = spec.algorithm, spec.cost
  local peakBefore = c.extra
  local room = delay and 1 or 0
  local reset
  if apply and cost > 0 then
    reset = algorithm.charge(c, cost)
    c.changed = true
  else
    if apply and cost < 0 and c.used > 0 then
      algorithm.refund(c, -cost, spec.at)
      c.changed = true
    end
    if not algorithm.aligned then
      reset = waitFor(c, spec, 0)
    else
      reset = c.stamp - now
      if not delay and spec.charge == IF_ROOM and spec.purpose == FOR_REQUEST then algorithm.deny(c) end
    end
    delay = 0
  end

  local used = c.used
  local retry = 0
  if used > target and cost >= 0 then
    local wait = waitFor(c, spec, target)
    retry = wait and max(0, wait - spec.maxDelay) or spec.window
  end
  if algorithm.aligned then
    return pack('<Bddddd', room, used, reset, retry, peakBefore, c.extra)
  end
  return pack('<Bddddd', room, used, reset, retry, delay or 0, 0)
end

-- Only a batch that has accounts pays for them: settle then posts what it changes.
local saveLedgers
if accountsInput then
  local accounts, position = {}, 3
  while position <= #accountsInput do
    local op, key, ifOpen, ttl, client
    op, key, ifOpen, ttl, client, position = read('<HHBsHc0', accountsInput, position)
    accounts[op + 1] = { key = keys[counterCount + key], ttl = ttl, client = client, ifOpen = ifOpen == 1 }
  end
  local settleCounter, post = settle, nil
  post, saveLedgers = openLedgers()
  function settle(c, spec, target, delay, apply, place)
    local before = c.used
    local result = settleCounter(c, spec, target, delay, apply)
    if not accounts[place] then return result end
    if spec.spent then
      post(accounts[place], spec.spent, 0, spec.count, true)
    elseif c.used ~= before then
      -- A counter that ends at another time counts another time zone's period.
      post(accounts[place], c.used - before, c.stamp == spec.periodEnd and before or 0, spec.count)
    end
    return result
  end
end

-- The checks of the current request that wait for its verdict, six fields each:
-- the place in the reply, the key, the spec, the target, the delay, and whether it is due.
local waiting, top = {}, 0

local replies = 1
local allowed = true
for position = cursor, #input, 5 do
  local key, specIndex, last = read('<HHB', input, position)
  local spec = specs[specIndex]
  local c = counters[key]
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

  local target = spec.target - c.held
  local delay = 0 -- until its turn, or false if it has no room
  if c.used > target and cost >= 0 then
    delay = waitFor(c, spec, target)
    if not delay or delay > spec.maxDelay then
      delay = false
      allowed = allowed and spec.shadow
    end
  end

  replies = replies + 1
  -- A cost that is due is charged if the request as a whole is allowed.
  local due = charge == IF_ALLOWED or (charge == IF_ROOM and delay ~= false)
  if cost < 0 or charge == ALWAYS then
    reply[replies] = settle(c, spec, target, delay, true, replies)
  elseif charge == IF_OVERSHOT then
    reply[replies] = settle(c, spec, target, delay, c.used > spec.count, replies)
  elseif last == 1 and top == 0 then
    reply[replies] = settle(c, spec, target, delay, allowed and due, replies)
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
      local place = waiting[i]
      key, spec = waiting[i + 1], waiting[i + 2]
      target, delay, due = waiting[i + 3], waiting[i + 4], waiting[i + 5]
      c = counters[key]
      if c.spec ~= spec then c = reload(key, spec) end
      c.held = 0
      reply[place] = settle(c, spec, target, delay, allowed and due, place)
    end
    allowed = true
    top = 0
  end
end

-- Setting an expiry costs Redis as much as the write, and formatting a number
-- half as much again. So expiries are kept where they still suit, and are
-- otherwise whole seconds, formatted once each.
local secondsText = {}
for key = 1, counterCount do
  local c = counters[key]
  if c.changed and c.sameEnd then
    call('SET', keys[key], pack(STATE, c.stamp, c.count, c.extra), 'KEEPTTL')
  elseif c.changed then
    local algorithm = c.spec.algorithm
    local keep = algorithm.keep(c)
    if c.leastKeep then keep = max(keep, c.leastKeep) end
    keep = keep + EXPIRY_MARGIN
    local seconds = (keep - keep % 1000000) / 1000000
    local expiry = secondsText[seconds]
    if not expiry then
      expiry = string.format('%d', max(seconds, minTTL))
      secondsText[seconds] = expiry
    end
    if algorithm.save then
      algorithm.save(c, keys[key], expiry)
    else
      call('SET', keys[key], pack(STATE, c.stamp, c.count, c.extra), 'EX', expiry)
    end
  end
end
local refusals = append == 'refused' and 1 or 0
if saveLedgers and not saveLedgers() then refusals = refusals + 2 end
if refusals > 0 then reply[replies + 1] = string.char(refusals) end
return table.concat(reply)
