-- Reads on from the cursor ARGV[1]. It returns the next cursor, the size of the hash, and then names and values.
local scan = redis.call('HSCAN', KEYS[1], ARGV[1], 'COUNT', 128)
local reply = scan[2]
table.insert(reply, 1, tostring(redis.call('HLEN', KEYS[1])))
table.insert(reply, 1, scan[1])
return reply
