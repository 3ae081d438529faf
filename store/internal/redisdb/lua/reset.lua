#!lua
-- Replaces all that a partition's head holds, and leaves its blobs to be swept.
--
-- KEYS[1] head
-- KEYS[2] trash
-- ARGV[1] lease token
-- ARGV[2] version that is replaced
-- ARGV[3] new version
-- ARGV[4] JSON: keep and discard, as in publish.lua
-- ARGV[5..] the new fields and their values
local head = redis.call('HMGET', KEYS[1], 'lease', 'version', 'lease-until')
if head[2] == ARGV[3] then
  return 0
end
if head[1] ~= ARGV[1] then
  return -4
end
if (head[2] or '') ~= ARGV[2] then
  return -1
end
local change = cjson.decode(ARGV[4])
for name, slabs in pairs(change.keep) do
  if tonumber(redis.call('HGET', KEYS[2], name)) ~= slabs then
    return -1
  end
end

redis.call('UNLINK', KEYS[1])
for first = 5, #ARGV, 512 do
  redis.call('HSET', KEYS[1], unpack(ARGV, first, math.min(first + 511, #ARGV)))
end
redis.call('HSET', KEYS[1], 'version', ARGV[3], 'trash', 1, 'lease', head[1], 'lease-until', head[3])
for name in pairs(change.keep) do
  redis.call('HDEL', KEYS[2], name)
end
for name, slabs in pairs(change.discard) do
  redis.call('HSET', KEYS[2], name, slabs)
end
return 0
