#!lua flags=allow-oom
-- Adds one to a mark of a partition, and removes others.
--
-- KEYS[1] head
-- ARGV[1] name of the mark
-- ARGV[2..] names of the marks to remove
local head = redis.call('HMGET', KEYS[1], 'format', 'marks')
if not head[1] then
  return -7
end
local marks, mark = head[2] or '', 0
for i, name in ipairs(ARGV) do
  if i == 1 then
    mark = tonumber(string.match(marks, ' ' .. name .. ':(%d+)')) or 0
  end
  marks = string.gsub(marks, ' ' .. name .. ':%d+', '')
end
redis.call('HSET', KEYS[1], 'marks', string.format('%s %s:%d', marks, ARGV[1], mark + 1))
return 0
