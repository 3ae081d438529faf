#!lua flags=allow-oom
-- Takes, renews or gives up a named lease. Each field that it writes begins with
-- the millisecond at which it lapses, and a space. That of a lease ends with a
-- newline and the millisecond at which it was renewed.
--
-- KEYS[1] hash
-- ARGV[1] field of the lease
-- ARGV[2] the caller's name
-- ARGV[3] milliseconds for which to hold the lease, or the time at which the value lapses
-- ARGV[4] to give the lease up, the field of its value
-- ARGV[5] the value, or nothing to leave it as it is
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local lapses, owner = string.match(redis.call('HGET', KEYS[1], ARGV[1]) or '', '^(%d+) (.*)$')
local name, renewed = string.match(owner or '', '^(.*)\n(%d+)$')
-- One that was renewed in the future dates from when the clock was ahead.
local held = owner and tonumber(lapses) > now and (tonumber(renewed) or 0) <= now + 5000
if (name or owner) ~= ARGV[2] and (ARGV[4] or held) then
  return -4
end
if not ARGV[4] then
  redis.call('HSET', KEYS[1], ARGV[1], string.format('%.0f ', now + ARGV[3]) .. ARGV[2] .. string.format('\n%.0f', now))
  return 0
end
if ARGV[5] ~= '' then
  redis.call('HSET', KEYS[1], ARGV[4], ARGV[3] .. ' ' .. ARGV[5])
end
redis.call('HDEL', KEYS[1], ARGV[1])
return 0
