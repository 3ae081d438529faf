-- Appends one entry to a partition's log, and returns its number and the writer's mark.
--
-- KEYS[1] head
-- ARGV[1] the writer, or nothing for an entry that is being put back
-- ARGV[2] the mark that the writer knows it had
-- ARGV[3] number of the writer's newest series definition
-- ARGV[4] the writer's catalogue sum at that definition
-- ARGV[5] entry
-- ARGV[6] the entry's checksum
-- ARGV[7] bytes at which the log is full
--
-- With three arguments it only raises the mark, to ARGV[3]. With none it does nothing.
--
-- It declares no flags, so that it starts on a Redis that is full, and fails at its
-- write. Every write runs it, so it has no prelude and formats its own numbers.
if #ARGV == 0 then
  return 0
end
local call, format = redis.call, string.format
local head = call('HMGET', KEYS[1], 'c' .. ARGV[3], 'log-last', 'log-bytes', 'log-sum', 'fence', 'marks', 'format')
local marks, name = head[6] or '', ' ' .. ARGV[1] .. ':'
local first, last, mark = string.find(marks, name .. '(%d+)')
mark = tonumber(mark) or 0
local function marked(n)
  return first and format('%s%s%d%s', marks:sub(1, first - 1), name, n, marks:sub(last + 1)) or format('%s%s%d', marks, name, n)
end
if mark < tonumber(ARGV[2]) then
  return -7
end
if #ARGV == 3 then
  if not head[7] then
    return -7
  elseif mark < tonumber(ARGV[3]) then
    call('HSET', KEYS[1], 'marks', marked(tonumber(ARGV[3])))
  end
  return 0
end

if head[1] ~= ARGV[4] then
  return -1
end
local bytes = tonumber(head[3]) or 0
if bytes >= tonumber(ARGV[7]) then
  return -2
end
if head[5] then
  -- A fence that is further ahead was set by a clock that was wrong.
  local left = tonumber(head[5]) - tonumber(call('TIME')[1])
  if left > 0 and left <= 2 then
    return -3
  end
end
local number = (tonumber(head[2]) or 0) + 1
local text = format('%d', number)
call('HSET', KEYS[1], 'l' .. text, ARGV[5], 'log-last', text, 'log-bytes', format('%d', bytes + #ARGV[5]),
  'log-sum', format('%.0f', (tonumber(head[4]) or 0) + tonumber(ARGV[6])), 'marks', ARGV[1] == '' and marks or marked(mark + 1))
return {number, mark + 1}
