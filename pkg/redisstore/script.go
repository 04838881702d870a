package redisstore

import (
	"embed"
	"io/fs"
	"strings"

	"github.com/redis/go-redis/v9"
)

//go:embed lua
var luaFiles embed.FS

var (
	scriptSource = join("prelude.lua", "plain.lua", "builders.lua", "algorithms/*.lua", "ledger.lua", "decide.lua")
	scriptSHA    = redis.NewScript(scriptSource).Hash()

	postScript   = redis.NewScript(join("ledger.lua", "post.lua"))
	totalsScript = redis.NewScript(join("totals.lua"))
)

// join ignores errors, since the files are built in.
func join(patterns ...string) string {
	var source strings.Builder
	for _, pattern := range patterns {
		names, _ := fs.Glob(luaFiles, "lua/"+pattern)
		for _, name := range names {
			text, _ := luaFiles.ReadFile(name)
			source.Write(text)
		}
	}
	return source.String()
}
