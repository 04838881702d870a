-- Every use of the hash of overrides. ARGV[1] chooses one. The hash has:
--
--   head      JSON that lists the pages
--   version   a digest of the head
--   swept     when pages that no head ever listed were last deleted, in Unix seconds
--   p:DIGEST  a page
local key, verb = KEYS[1], ARGV[1]
local function get(field) return redis.call('HGET', key, field) or '' end

-- Returns the time, the version, and the head unless its version is ARGV[2].
if verb == 'head' then
  local time, version = redis.call('TIME'), get('version')
  return { time[1], time[2], version, version ~= ARGV[2] and get('head') or '' }
end

-- Returns the pages that are named, with nothing for one that is gone.
if verb == 'read' then
  local pages = {}
  for i = 2, #ARGV do pages[i - 1] = get(ARGV[i]) end
  return pages
end

-- Takes names and pages by turns.
if verb == 'write' then
  redis.call('HSET', key, unpack(ARGV, 2))
  return {}
end

-- Swaps the head, if it still has the version expected and its pages are all there.
-- Returns 'overtaken', or the names of those that are not.
local expected, version, head = ARGV[2], ARGV[3], ARGV[4]
if get('version') ~= expected then return { 'overtaken' } end

local unlisted, missing = {}, {}
for _, field in ipairs(redis.call('HKEYS', key)) do
  if field:sub(1, 2) == 'p:' then unlisted[field] = true end
end
for _, name in ipairs(cjson.decode(head).pages) do
  if name ~= '' and not unlisted[name] then missing[#missing + 1] = name end
  unlisted[name] = nil
end
if #missing > 0 then return missing end

-- The old head's pages go at once. Any other may be waiting for its own head.
local now = tonumber(redis.call('TIME')[1])
local swept = tonumber(get('swept')) or 0
local doomed = {}
if math.abs(now - swept) >= 60 then
  swept = now
  for name in pairs(unlisted) do doomed[#doomed + 1] = name end
elseif expected ~= '' then
  for _, name in ipairs(cjson.decode(get('head')).pages) do
    if unlisted[name] then doomed[#doomed + 1] = name end
  end
end
-- If the user may not delete, this fails before anything has changed.
redis.call('HDEL', key, 'p:')
redis.call('HSET', key, 'head', head, 'version', version, 'swept', swept)
for _, name in ipairs(doomed) do redis.call('HDEL', key, name) end
return {}
