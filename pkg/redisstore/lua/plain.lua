-- Nearly every batch only charges counters that have room to spare. No request of such a
-- batch can be denied, so its ops need neither verdicts nor waits. This decides it without
-- the tables and functions that the rest of the script builds, and defines none of its own:
-- they take a third of what a lone call costs Redis.
--
-- So it repeats the usual cases of three algorithms. At any other case it gives up, before it
-- has written anything, and the rest of the script starts afresh. plain.go says which batches
-- may try, and the same property test holds both ways to the same answers.
if isPlain == 1 and now >= validFrom and now < validUntil then
  local SLIDING_WINDOW, FIXED_WINDOW = 0, 2 -- The third is a token bucket.
  local SPEC_SIZE, OP_SIZE = 77, 5
  local MINUTE, HOUR, DAY = 60e6, 3600e6, 86400e6

  local firstOp = cursor + specCount * SPEC_SIZE
  local states = call('MGET', unpack(keys))
  local keeps -- by key: how long its state matters, if it needs a new expiry
  local reply, decided = nil, 0
  local lastSpec, algorithm, rate, target, window, cost, periodEnd

  for position = firstOp, #input, OP_SIZE do
    local key, spec = read('<HH', input, position)
    if spec ~= lastSpec then
      algorithm, rate, target, window, cost, periodEnd = read('<Bddddd', input, cursor + (spec - 1) * SPEC_SIZE)
      lastSpec = spec
    end
    local state = states[key]
    local stamp, count, extra = 0, 0, 0
    if state then
      if #state ~= STATE_SIZE then break end
      stamp, count, extra = read(STATE, state)
      if count > MAX_COUNT or extra > MAX_COUNT then break end
    end

    local used, reset, keep
    local peakBefore, peak = 0, 0
    if algorithm == FIXED_WINDOW then
      local ends = periodEnd > 0 and periodEnd or now - now % window + window
      if stamp ~= ends then
        local outlives = 0 -- as in fixedWindow.keep
        if periodEnd > 0 then
          local offset = window == DAY and 13 * HOUR + 52 * MINUTE or HOUR - 1
          outlives = window > DAY and 26 * HOUR or window - 1 - (ends + offset) % window
        end
        -- The clock or the time zone may have been changed.
        if stamp > now or ends - stamp < window and ends - stamp <= 26 * HOUR then break end
        stamp, count, extra = ends, 0, 0
        keep = ends + outlives - now
      end
      used, peakBefore = count, extra
      count = count + cost
      if count > extra then extra = count - extra > cost and extra + cost or count end
      reset, peak = ends - now, extra
    elseif stamp > now then -- The clock was set back.
      break
    elseif algorithm == SLIDING_WINDOW then
      local stampBefore = stamp
      if now - stamp >= 2 * window then
        count, extra = 0, 0
      elseif now - stamp >= window then
        stamp, count, extra = stamp + window, 0, count
      end
      local carried = extra * (window - (now - stamp))
      if carried >= MAX_WAIT then break end
      used = count + (carried - carried % window) / window
      if used == 0 then stamp, extra = now, 0 end
      if used == 0 or stamp ~= stampBefore then keep = stamp + 2 * window - now end
      count = count + cost
      reset = stamp + 2 * window - now - (window - 1 - (window - 1) % count) / count
    else
      if (count + cost) * window >= MAX_WAIT or extra >= window then break end
      local missing = count * window - extra - (now - stamp) * rate -- in units of 1/window
      if missing < 0 then missing = 0 end
      extra = -missing % window
      used = (missing + extra) / window
      stamp, count = now, used + cost
      missing = missing + cost * window
      reset = (missing + -missing % rate) / rate
      keep = reset
    end
    -- There must be room for the same again, or the result would need a wait.
    if used > target - cost then break end

    states[key] = pack(STATE, stamp, count, extra)
    if keep then
      keeps = keeps or {}
      keeps[key] = keep
    end
    decided = decided + 1
    if decided == 1 then
      reply = pack('<dBddddd', now, 1, used + cost, reset, 0, peakBefore, peak)
    else
      if decided == 2 then reply = { reply, '', '' } end
      reply[decided] = pack('<Bddddd', 1, used + cost, reset, 0, peakBefore, peak)
    end
  end

  if firstOp + decided * OP_SIZE > #input then
    local lastSeconds, expiry
    for key = 1, #keys do
      local keep = keeps and keeps[key]
      if keep then
        keep = keep + EXPIRY_MARGIN
        local seconds = (keep - keep % 1000000) / 1000000
        if seconds ~= lastSeconds then
          lastSeconds, expiry = seconds, string.format('%d', seconds > minTTL and seconds or minTTL)
        end
        call('SET', keys[key], states[key], 'EX', expiry)
      else
        call('SET', keys[key], states[key], 'KEEPTTL')
      end
    end
    return decided == 1 and reply or table.concat(reply)
  end
end
