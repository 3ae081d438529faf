#!lua flags=allow-oom
-- Sets a field of a hash if it has the expected value.
--
-- KEYS[1] hash
-- ARGV[1] field
-- ARGV[2] expected value, or nothing if the field must be absent
-- ARGV[3] new value, or nothing to remove the field
-- ARGV[4..] other fields to set along with a value, and theirs
local current = redis.call('HGET', KEYS[1], ARGV[1]) or ''
if current ~= ARGV[2] and current ~= ARGV[3] then
  return -1
end
if ARGV[3] == '' then
  redis.call('HDEL', KEYS[1], ARGV[1])
else
  redis.call('HSET', KEYS[1], ARGV[1], unpack(ARGV, 3))
end
return 0
