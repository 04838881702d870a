-- The script is this file, plain.lua, builders.lua, those in algorithms/, ledger.lua and
-- decide.lua, joined. It is the twin of package engine, and a property test holds the two
-- to the same answers. Times and durations are microseconds. Lua's numbers are doubles,
-- so every sum and product is arranged to stay exact up to 2^53.
--
-- The script runs ops. An op names a counter and a spec, and a spec says what
-- to do with it: the limit, the cost, and how that is charged.

local call, keys = redis.call, KEYS
local pack, read = struct.pack, struct.unpack

local MAX_COUNT, MAX_WAIT = 2 ^ 53, 2 ^ 52

-- Most algorithms store three seven-byte numbers. Anything else found under
-- their keys counts as a fresh counter.
local STATE, STATE_SIZE = '<I7I7I7', 21

-- An expiry is rounded up to a second. Redis times it from the start of the script, a moment before now.
local EXPIRY_MARGIN = 1001000

-- ARGV[1] is described in batch.go.
local input = ARGV[1]
local now, validFrom, validUntil, minTTL, mayAppend, isPlain, specCount, cursor = read('<ddddBBH', input)
if now == 0 then
  local time = call('TIME')
  now = time[1] * 1000000 + time[2]
end
