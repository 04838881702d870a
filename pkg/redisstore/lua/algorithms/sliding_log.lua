-- The twin of engine/sliding_log.go.
builders[3] = function()
  -- A log is a string of seven-byte times, oldest first, one for each unit. It may
  -- be long, so it is not copied for a charge. The units in use are those of c.log
  -- after the first c.skipped, and then c.added more, which were all charged now.
  -- c.whole is true if c.log is no longer the string that is stored.
  local ENTRY, ENTRY_SIZE, MAX_ENTRIES = '<I7', 7, 10001

  local function entry(log, i)
    return read(ENTRY, log, (i - 1) * ENTRY_SIZE + 1)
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

  local function addedEntries(c) return pack(ENTRY, now):rep(c.added) end

  local function entriesInUse(c) return c.log:sub(c.skipped * ENTRY_SIZE + 1) .. addedEntries(c) end

  local slidingLog = {}

  function slidingLog.charge(c, n)
    local used = c.used + min(n, MAX_ENTRIES)
    local size = #c.log / ENTRY_SIZE
    c.used = min(used, MAX_ENTRIES)
    c.skipped = min(c.skipped + used - c.used, size)
    c.added = c.used - (size - c.skipped)
    return c.spec.window
  end

  function slidingLog.decode(log, spec)
    local c = { spec = spec, log = '', skipped = 0, added = 0, used = 0, held = 0, whole = true, changed = false }
    if not log or log == '' or #log % ENTRY_SIZE ~= 0 then return c end
    local size = #log / ENTRY_SIZE
    local newest = entry(log, size)
    if newest > now + spec.window then return c end

    c.log, c.whole = log, false
    c.skipped = max(entriesUpTo(log, now - spec.window), size - MAX_ENTRIES)
    c.used = size - c.skipped
    if newest > now then -- The clock was set back.
      local past = max(entriesUpTo(log, now), c.skipped)
      c.log, c.added = log:sub(1, past * ENTRY_SIZE), size - past
      c.whole, c.changed = true, true
    end
    return c
  end

  function slidingLog.wait(c, target)
    local position = c.used - target
    local charged = position > c.used - c.added and now or entry(c.log, c.skipped + position)
    return charged + c.spec.window - now
  end

  function slidingLog.refund(c, n, at)
    local log = entriesInUse(c)
    local last = at and entriesUpTo(log, at) or c.used
    c.log = log:sub(1, max(0, last - n) * ENTRY_SIZE) .. log:sub(last * ENTRY_SIZE + 1)
    c.used = #c.log / ENTRY_SIZE
    c.skipped, c.added, c.whole = 0, 0, true
  end

  function slidingLog.keep(c) return c.used > 0 and slidingLog.wait(c, 0) or 0 end

  -- A log shorter than this is cheaper to write whole.
  local LONG_LOG_BYTES = 512

  -- A long log is appended to. Once a fifth of it has expired, it is written whole
  -- without that part.
  function slidingLog.save(c, key, expiry)
    if append == 'allowed' and not c.whole and #c.log >= LONG_LOG_BYTES and 4 * c.skipped <= c.used then
      local function runs(command, argument) return type(redis.pcall(command, key, argument)) == 'number' end
      if runs('EXPIRE', expiry) and runs('APPEND', addedEntries(c)) then return end
      append = 'refused'
    end
    redis.call('SET', key, entriesInUse(c), 'EX', expiry)
  end

  return slidingLog
end
