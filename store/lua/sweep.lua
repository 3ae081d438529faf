#!lua flags=allow-oom
-- Deletes the last blocks of a blob that is trash.
--
-- KEYS[1] head
-- KEYS[2] trash
-- KEYS[3..] blocks
-- ARGV[1] lease token
-- ARGV[2] name of the blob, or nothing if there is no trash
-- ARGV[3] the number of blocks that remain
local head = redis.call('HMGET', KEYS[1], 'lease', 'pin-until')
if head[1] ~= ARGV[1] then
  return -4
end
if head[2] and tonumber(head[2]) > tonumber(redis.call('TIME')[1]) then
  return -6
end
if redis.call('HEXISTS', KEYS[2], ARGV[2]) == 1 then
  redis.call('DEL', unpack(KEYS, 3))
  if ARGV[3] == '0' then
    redis.call('HDEL', KEYS[2], ARGV[2])
  end
end
if redis.call('EXISTS', KEYS[2]) == 0 then
  redis.call('HDEL', KEYS[1], 'trash')
end
return 0
