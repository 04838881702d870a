-- The script is prelude.lua, algorithms.lua and decide.lua, joined. It is the
-- twin of package engine, and a property test holds the two to the same
-- answers. Times and durations are microseconds. Lua's numbers are doubles,
-- so every sum and product is arranged to stay exact up to 2^53.

local floor, min, max = math.floor, math.min, math.max
local pack, read = struct.pack, struct.unpack

local MAX_COUNT, MAX_WAIT = 2 ^ 53, 2 ^ 52

-- ARGV[1] is described in batch.go.
local input = ARGV[1]
local now, validFrom, validUntil, minTTL, mayAppend, specCount, cursor = read('<ddddBH', input)
if now == 0 then
  local time = redis.call('TIME')
  now = time[1] * 1000000 + time[2]
end

-- mulDiv returns the quotient and remainder of a*b/c. A quotient above 2^53
-- is approximate.
local function mulDiv(a, b, c)
  local product = a * b
  if product < MAX_WAIT then
    local rem = product % c
    return (product - rem) / c, rem
  end
  -- Add up a/c once for each bit of b, doubling it as the bits go by.
  if a < b then a, b = b, a end
  local stepRem = math.fmod(a, c)
  local stepQuo = (a - stepRem) / c
  local quo, rem = 0, 0
  while b > 0 do
    if b % 2 == 1 then
      b = b - 1
      if rem >= c - stepRem then
        quo, rem = quo + stepQuo + 1, rem - (c - stepRem)
      else
        quo, rem = quo + stepQuo, rem + stepRem
      end
    end
    b = b / 2
    if stepRem >= c - stepRem then
      stepQuo, stepRem = 2 * stepQuo + 1, stepRem - (c - stepRem)
    else
      stepQuo, stepRem = 2 * stepQuo, 2 * stepRem
    end
  end
  return quo, rem
end
