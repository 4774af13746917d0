-- For wrk: reads and overwrites random keys of a full cache. One request in fifty overwrites a
-- large value, so that seconds bring as much garbage as the cache has data.
local keys, large_keys
local small, large = string.rep("s", 191), string.rep("l", 65536)

function init(arguments)
    keys = tonumber(arguments[1])
    large_keys = math.ceil(keys / 1000)
    math.randomseed(1)
end

function request()
    local draw = math.random(50)
    if draw == 1 then
        return wrk.format("PUT", "/kv/large" .. math.random(large_keys), nil, large)
    end
    local path = "/kv/" .. math.random(keys)
    return draw % 2 == 0 and wrk.format("GET", path) or wrk.format("PUT", path, nil, small)
end

function done(_, latency)
    for name, share in pairs({ p50 = 50, p99 = 99, p999 = 99.9 }) do
        print(string.format("latency_%s_us %d", name, latency:percentile(share)))
    end
    print(string.format("latency_max_us %d", latency.max))
end
