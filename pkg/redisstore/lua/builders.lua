local floor, min, max = math.floor, math.min, math.max

-- The purposes of a charge, which op.go explains.
local FOR_REQUEST, FOR_LEASE, FOR_SPENDING, FOR_REQUEST_IF_ROOM = 0, 1, 2, 3

-- append becomes 'refused' if Redis will not let a value be appended to.
local append = mayAppend == 1 and 'allowed'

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

-- Each file in algorithms/ adds a builder here, under its engine.Algorithm's
-- number. Redis runs the whole script each time, so only those in use are built.
--
-- A builder returns a table of functions on a counter c.
--
--   load(stamp, count, extra, spec)   returns the counter, brought up to now
--   charge(c, n)                      returns the time until nothing is used again
--   refund(c, n, at)                  takes back n units; at is when they were charged, if known
--   wait(c, target)                   returns the time until used falls to target
--   keep(c)                           returns how long its state matters
--
-- One whose state is not three numbers has decode(stored, spec) in place of load,
-- and save(c, key, expiry). One that is Aligned sets aligned, and has deny(c), for a
-- request that found no room. A counter has:
--
--   stamp, count, extra   its state, as in the Go twin
--   spec                  the spec that it was loaded for
--   used                  always current
--   held                  what earlier checks of the request being decided have set aside
--   sameEnd               true if the key's expiry still suits the state
--   leastKeep             how long an earlier spec of this script needs the state kept, if any
--   changed               true if it needs writing
--
-- A spec has:
--
--   count, window, maxDelay   the limit
--   periodEnd                 when the calendar period ends, for a quota
--   cost, charge, shadow      as in engine.Check
--   holder                    likewise
--   purpose                   what the charge is for
--   spent                     what a lease was spent on, even if that no longer counts
--   target                    the most that may be used already, for the cost to have room
--   queues                    true if it may instead wait up to maxDelay for that
--   at                        for a refund, when the charge was made, if known
--
-- load and charge run for nearly every request, so they avoid calls and fields.
local builders = {}
