-- The twin of engine/leaky_bucket.go: a token bucket that holds one token.
builders[4] = function() return builders[1]() end
