-- The twin of engine/ledger.go. A period of a ledger is a hash for each tag, from
-- a client's name to its total and its limit.
--
-- A refund can overtake the report of what a lease was spent on. What the total was then
-- too small for is owed, and follows as a third number until late postings cancel it.

-- openLedgers returns two functions.
--
--   post(account, moved, before, limit, late)   adds moved to a total, which opens at before if it is new
--   save()                                      writes the totals, and returns false if Redis refused any
--
-- A late posting leaves the total's limit alone, since that may have changed.
-- An account has the key of its hash, ttl, client and ifOpen. A refusal must not
-- fail the script, since the counters matter more.
local function openLedgers()
  local TOTAL, TOTAL_SIZE, OWED, OWED_SIZE, MOST = '<I7I7', 14, '<I7', 7, 2 ^ 53
  local byName, totals, permitted = {}, {}, true

  local function try(...)
    local reply = redis.pcall(...)
    if type(reply) ~= 'table' then return reply end
    permitted = false
  end

  local function post(account, moved, before, limit, late)
    local name = account.key .. ' ' .. account.client
    local total = byName[name]
    if not total then
      total = { account = account, owed = 0 }
      local stored = try('HGET', account.key, account.client)
      if stored == nil then return end -- Refused. A total that is absent is false.
      if stored and #stored == TOTAL_SIZE then
        total.used, total.limit = struct.unpack(TOTAL, stored)
      elseif stored and #stored == TOTAL_SIZE + OWED_SIZE then
        total.used, total.limit, total.owed = struct.unpack(TOTAL .. OWED, stored)
      end
      byName[name] = total
      totals[#totals + 1] = total
    end
    if not total.used then
      if account.ifOpen then return end
      total.used, total.limit = before, limit
    end
    if late then
      local cancelled = math.min(moved, total.owed)
      moved, total.owed = moved - cancelled, total.owed - cancelled
    elseif total.used + moved < 0 then
      total.owed = math.min(total.owed - (total.used + moved), MOST)
    end
    total.used = math.min(math.max(total.used + moved, 0), MOST)
    if moved > 0 and not late then total.limit = limit end
  end

  local function save()
    for _, total in ipairs(totals) do
      local account = total.account
      if total.used then
        local value = struct.pack(TOTAL, total.used, total.limit)
        if total.owed > 0 then value = value .. struct.pack(OWED, total.owed) end
        if try('HSET', account.key, account.client, value) == 1 then try('EXPIRE', account.key, account.ttl) end
      end
    end
    return permitted
  end

  return post, save
end
