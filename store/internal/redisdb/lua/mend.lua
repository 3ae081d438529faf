#!lua flags=allow-oom
-- Replaces damaged log entries, and corrects the log's totals. Writers may have
-- appended since those were worked out, so they come as differences.
--
-- KEYS[1] head
-- ARGV[1] lease token
-- ARGV[2] version that is replaced
-- ARGV[3] new version
-- ARGV[4] the manifest, which a partition that was never compacted lacks
-- ARGV[5] what to add to the log's bytes
-- ARGV[6] what to add to the sum of its checksums
-- ARGV[7] the entry to put in place of each damaged one
-- ARGV[8..] their fields
local head = redis.call('HMGET', KEYS[1], 'lease', 'version', 'log-bytes', 'log-sum')
if head[2] == ARGV[3] then
  return 0
end
if head[1] ~= ARGV[1] then
  return -4
end
if (head[2] or '') ~= ARGV[2] then
  return -1
end
for i = 8, #ARGV do
  redis.call('HSET', KEYS[1], ARGV[i], ARGV[7])
end
redis.call('HSET', KEYS[1], 'version', ARGV[3], 'manifest', ARGV[4],
  'log-bytes', (tonumber(head[3]) or 0) + tonumber(ARGV[5]), 'log-sum', (tonumber(head[4]) or 0) + tonumber(ARGV[6]))
return 0
