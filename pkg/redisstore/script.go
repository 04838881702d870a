package redisstore

import (
	"embed"
	"io/fs"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
)

//go:embed lua
var luaFiles embed.FS

var (
	scriptSource = joinScript()
	scriptSHA    = redis.NewScript(scriptSource).Hash()
)

// joinScript ignores errors, since the files are built in.
func joinScript() string {
	algorithms, _ := fs.Glob(luaFiles, "lua/algorithms/*.lua")
	var source strings.Builder
	for _, name := range slices.Concat([]string{"lua/prelude.lua"}, algorithms, []string{"lua/decide.lua"}) {
		text, _ := luaFiles.ReadFile(name)
		source.Write(text)
	}
	return source.String()
}
