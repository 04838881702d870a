-- Follows ledger.lua, to post one amount apart from its counter.
local post, save = openLedgers()
local account = { key = KEYS[1], ttl = ARGV[1], client = ARGV[2], ifOpen = ARGV[3] == '1' }
post(account, tonumber(ARGV[4]), 0, tonumber(ARGV[5]), ARGV[6] == '1')
return save() and 1 or 0
