#!lua flags=allow-oom
-- Takes, renews or gives up a lease. Time is Redis's, so replicas need not agree on it.
--
-- KEYS[1] head
-- ARGV[1] name of the lease: "lease" for compaction, "move" for the cold tier, "pin" for a backup
-- ARGV[2] the caller's token
-- ARGV[3] "take", "seize", "renew", "release", or "ask" to learn whether it is free
-- ARGV[4] seconds for which to hold it
local name, expiry, action = ARGV[1], ARGV[1] .. '-until', ARGV[3]
local head = redis.call('HMGET', KEYS[1], name, expiry, 'format')
local now = tonumber(redis.call('TIME')[1])
if not head[3] then
  return -1
end
-- One that lapses later than a new one would was taken while the clock was ahead.
local left = (tonumber(head[2]) or 0) - now
local free = left <= 0 or left > 2 * tonumber(ARGV[4])
if action == 'ask' then
  return free and 0 or -4
end
if not (head[1] == ARGV[2] or action == 'seize' or action == 'take' and free) then
  return -4
end
if action == 'release' then
  redis.call('HDEL', KEYS[1], name, expiry)
else
  redis.call('HSET', KEYS[1], name, ARGV[2], expiry, now + tonumber(ARGV[4]))
end
return 0
