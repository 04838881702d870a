-- The twin of engine/in_flight.go.
builders[5] = function()
  -- c.slots is a string of those in use, oldest first. Each is two seven-byte
  -- numbers: when it was taken, and its holder.
  local NUMBER, NUMBER_SIZE, SLOT_SIZE, MAX_SLOTS = '<I7', 7, 14, 10001

  local function takenAt(slots, i)
    return (read(NUMBER, slots, (i - 1) * SLOT_SIZE + 1))
  end

  -- takenUpTo returns how many slots were taken no later than time.
  local function takenUpTo(slots, time)
    local low, high = 0, #slots / SLOT_SIZE
    while low < high do
      local middle = floor((low + high + 1) / 2)
      if takenAt(slots, middle) <= time then low = middle else high = middle - 1 end
    end
    return low
  end

  local function set(c, slots)
    c.slots = slots:sub(-MAX_SLOTS * SLOT_SIZE)
    c.used = #c.slots / SLOT_SIZE
  end

  local inFlight = {}

  function inFlight.decode(slots, spec)
    local c = { spec = spec, slots = '', used = 0, held = 0, changed = false }
    if not slots or slots == '' or #slots % SLOT_SIZE ~= 0 then return c end
    local newest = takenAt(slots, #slots / SLOT_SIZE)
    if newest > now + spec.window then return c end

    slots = slots:sub(takenUpTo(slots, now - spec.window) * SLOT_SIZE + 1)
    if newest > now then -- The clock was set back.
      local past = takenUpTo(slots, now)
      local pieces = { slots:sub(1, past * SLOT_SIZE) }
      for i = past + 1, #slots / SLOT_SIZE do
        pieces[#pieces + 1] = pack(NUMBER, now) .. slots:sub(i * SLOT_SIZE - NUMBER_SIZE + 1, i * SLOT_SIZE)
      end
      slots = table.concat(pieces)
      c.changed = true
    end
    set(c, slots)
    return c
  end

  function inFlight.charge(c, n)
    set(c, c.slots .. pack('<I7I7', now, c.spec.holder):rep(min(n, MAX_SLOTS)))
    return c.spec.window
  end

  function inFlight.refund(c, n)
    local slots, holder = c.slots, pack(NUMBER, c.spec.holder)
    local ends = {} -- of the holder's slots
    local _, last = slots:find(holder, 1, true)
    while last do
      if last % SLOT_SIZE == 0 then ends[#ends + 1] = last end
      _, last = slots:find(holder, last - last % SLOT_SIZE + SLOT_SIZE - NUMBER_SIZE + 1, true)
    end
    local kept, from = {}, 1
    for i = max(1, #ends - n + 1), #ends do
      kept[#kept + 1] = slots:sub(from, ends[i] - SLOT_SIZE)
      from = ends[i] + 1
    end
    set(c, table.concat(kept) .. slots:sub(from))
  end

  function inFlight.wait(c, target) return takenAt(c.slots, c.used - target) + c.spec.window - now end

  function inFlight.keep(c) return c.used > 0 and inFlight.wait(c, 0) or 0 end

  function inFlight.save(c, key, expiry) redis.call('SET', key, c.slots, 'EX', expiry) end

  return inFlight
end
