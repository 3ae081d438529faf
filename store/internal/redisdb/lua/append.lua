#!lua
-- Appends one entry to a partition's log, and returns its number.
--
-- KEYS[1] head
-- ARGV[1] number of the writer's newest series definition
-- ARGV[2] the writer's catalogue sum at that definition
-- ARGV[3] entry
-- ARGV[4] the entry's checksum
-- ARGV[5] bytes at which the log is full
--
-- Every write runs this, so it goes past the prelude and formats its own numbers.
local head = call('HMGET', KEYS[1], 'c' .. ARGV[1], 'log-last', 'log-bytes', 'log-sum', 'fence')
if head[1] ~= ARGV[2] then
  return -1
end
local bytes = tonumber(head[3]) or 0
if bytes >= tonumber(ARGV[5]) then
  return -2
end
if head[5] and tonumber(head[5]) > tonumber(call('TIME')[1]) then
  return -3
end
local number = (tonumber(head[2]) or 0) + 1
local text = string.format('%d', number)
call('HSET', KEYS[1], 'l' .. text, ARGV[3], 'log-last', text, 'log-bytes', string.format('%d', bytes + #ARGV[3]),
  'log-sum', string.format('%.0f', (tonumber(head[4]) or 0) + tonumber(ARGV[4])))
return number
