#!lua flags=allow-oom
-- Deletes some log entries that are in segments now, and the last slabs of a
-- blob that is trash.
--
-- KEYS[1] head
-- KEYS[2] trash
-- KEYS[3..] slabs
-- ARGV[1] lease token
-- ARGV[2] name of the blob, or nothing
-- ARGV[3] the number of slabs that remain
-- ARGV[4] the most log entries to delete
local head = redis.call('HMGET', KEYS[1], 'lease', 'pin-until', 'log-swept', 'log-done')
if head[1] ~= ARGV[1] then
  return -4
end
local swept, done = tonumber(head[3]) or 0, tonumber(head[4]) or 0
if swept < done then
  local fields = {}
  for n = swept + 1, math.min(done, swept + tonumber(ARGV[4])) do
    fields[#fields + 1] = 'l' .. n
  end
  swept = swept + #fields
  redis.call('HDEL', KEYS[1], unpack(fields))
  redis.call('HSET', KEYS[1], 'log-swept', swept)
end
-- As in lease.lua, a pin that would last longer than two leases is void.
local pinned = head[2] and tonumber(head[2]) - tonumber(redis.call('TIME')[1]) or 0
if pinned > 0 and pinned <= 12 then
  return -6
end
if tonumber(redis.call('HGET', KEYS[2], ARGV[2])) == tonumber(ARGV[3]) + #KEYS - 2 then
  redis.call('DEL', unpack(KEYS, 3))
  if ARGV[3] == '0' then
    redis.call('HDEL', KEYS[2], ARGV[2])
  else
    redis.call('HSET', KEYS[2], ARGV[2], ARGV[3])
  end
end
if swept >= done and redis.call('EXISTS', KEYS[2]) == 0 then
  redis.call('HDEL', KEYS[1], 'trash')
end
return 0
