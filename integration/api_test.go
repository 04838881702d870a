package integration

import (
	"flag"
	"fmt"
	"go/ast"
	"go/format"
	"go/parser"
	"go/token"
	"go/types"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// A release's API is kept as declarations in Go, which need no git history and
// outlast the compiler's export format. Today's API is written the same way, and
// apidiff compares the two.

var recordAPI = flag.String("record", "", "keep today's API as that of this new `release`")

const module = "github.com/weir-limiter/weir"

func TestAPIIsCompatibleWithEachRelease(t *testing.T) {
	current, imported := loadAPI(t)
	if *recordAPI != "" {
		for name, text := range current {
			testenv.WriteFile(t, promises("api", *recordAPI), name+".txt", text)
		}
	}
	releases, err := os.ReadDir(promises("api"))
	if err != nil || len(releases) == 0 {
		t.Fatalf("found no release's API: %v", err)
	}
	for _, release := range releases {
		for _, change := range incompatibilities(t, readAPI(t, release.Name()), current, imported) {
			t.Errorf("since %s: %s", release.Name(), change)
		}
	}

	t.Run("a break is noticed", func(t *testing.T) {
		for _, edit := range [][2]string{
			{"func NewMemory(", "func MakeMemory("},
			{"const MaxChecks = 4096", "const MaxChecks = 100"},
			{"type Store interface {", "type Store interface {\nClose()"},
			{"type Check struct {", "type Check struct {\nTags []string"},
		} {
			broken := maps.Clone(current)
			broken["engine"] = strings.Replace(current["engine"], edit[0], edit[1], 1)
			testenv.Equal(t, edit[1], len(incompatibilities(t, current, broken, imported)) > 0, true)
		}
	})
}

// An api holds the declarations of each package under pkg/, by its name.
type api map[string]string

func readAPI(t *testing.T, release string) api {
	files, err := filepath.Glob(promises("api", release, "*.txt"))
	testenv.Must(t, err)
	declared := api{}
	for _, file := range files {
		declared[strings.TrimSuffix(filepath.Base(file), ".txt")] = testenv.ReadFile(t, file)
	}
	return declared
}

// loadAPI also returns the packages that the declarations may import, by path.
func loadAPI(t *testing.T) (api, map[string]*types.Package) {
	// With the settings of a release build, whose compiled packages it shares.
	loaded, err := packages.Load(&packages.Config{
		Mode:       packages.NeedName | packages.NeedTypes,
		Env:        append(os.Environ(), "CGO_ENABLED=0"),
		BuildFlags: []string{"-trimpath"},
	}, module+"/pkg/...", "context", "encoding/json", "iter", "log/slog", "time")
	testenv.Must(t, err)
	current := api{}
	imported := map[string]*types.Package{}
	for _, p := range loaded {
		if len(p.Errors) > 0 {
			t.Fatal(p.Errors)
		}
		if path.Dir(p.PkgPath) == module+"/pkg" {
			current[p.Name] = declarations(t, p.Types)
		} else {
			imported[p.PkgPath] = p.Types
		}
	}
	return current, imported
}

func incompatibilities(t *testing.T, before, after api, imported map[string]*types.Package) (changes []string) {
	for name := range before {
		if after[name] == "" {
			changes = append(changes, "package "+name+" is gone")
			continue
		}
		report := apidiff.Changes(before.check(t, name, imported), after.check(t, name, imported))
		for _, change := range report.Changes {
			if !change.Compatible {
				changes = append(changes, name+": "+change.Message)
			}
		}
	}
	return changes
}

type importerFunc func(path string) (*types.Package, error)

func (f importerFunc) Import(path string) (*types.Package, error) { return f(path) }

func (a api) check(t *testing.T, name string, imported map[string]*types.Package) *types.Package {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, name, a[name], 0)
	testenv.Must(t, err)
	config := types.Config{IgnoreFuncBodies: true, Importer: importerFunc(func(wanted string) (*types.Package, error) {
		if p := imported[wanted]; p != nil {
			return p, nil
		}
		if own, found := strings.CutPrefix(wanted, module+"/pkg/"); found {
			return a.check(t, own, imported), nil
		}
		return nil, fmt.Errorf("add %q to the packages that loadAPI loads", wanted)
	})}
	p, err := config.Check(module+"/pkg/"+name, files, []*ast.File{file}, nil)
	testenv.Must(t, err)
	return p
}

// A declarer writes what a package exports.
type declarer struct {
	strings.Builder
	pkg     *types.Package
	imports map[string]bool
}

func declarations(t *testing.T, pkg *types.Package) string {
	d := &declarer{pkg: pkg, imports: map[string]bool{}}
	for _, name := range pkg.Scope().Names() {
		if object := pkg.Scope().Lookup(name); object.Exported() {
			d.declare(object)
		}
	}
	head := "package " + pkg.Name() + "\n"
	for _, path := range slices.Sorted(maps.Keys(d.imports)) {
		head += fmt.Sprintf("import %q\n", path)
	}
	text, err := format.Source([]byte(head + d.String()))
	testenv.Must(t, err)
	return string(text)
}

// qualify counts an internal package's types as the declaring package's own,
// since that is the only way for users to name them.
func (d *declarer) qualify(other *types.Package) string {
	if other == d.pkg || strings.Contains(other.Path(), "/internal/") {
		return ""
	}
	d.imports[other.Path()] = true
	return other.Name()
}

func (d *declarer) spell(t types.Type) string { return types.TypeString(t, d.qualify) }

func (d *declarer) declare(object types.Object) {
	switch object := object.(type) {
	case *types.Const:
		kind := d.spell(object.Type())
		if strings.HasPrefix(kind, "untyped") {
			kind = ""
		}
		fmt.Fprintf(d, "const %s %s = %s\n", object.Name(), kind, object.Val().ExactString())
	case *types.Var:
		fmt.Fprintf(d, "var %s %s\n", object.Name(), d.spell(object.Type()))
	case *types.Func:
		d.declareFunc("", object)
	case *types.TypeName:
		d.declareType(object.Name(), types.Unalias(object.Type()))
	}
}

func (d *declarer) declareFunc(receiver string, f *types.Func) {
	fmt.Fprintf(d, "func %s %s%s\n", receiver, f.Name(), strings.TrimPrefix(d.spell(f.Type()), "func"))
}

func (d *declarer) declareType(name string, t types.Type) {
	if fields, isStruct := t.Underlying().(*types.Struct); isStruct {
		d.declareStruct(name, fields)
	} else {
		fmt.Fprintf(d, "type %s %s\n", name, d.spell(t.Underlying()))
	}
	onValue := types.NewMethodSet(t)
	for method := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		switch f := method.Obj().(*types.Func); {
		case !f.Exported():
		case onValue.Lookup(f.Pkg(), f.Name()) != nil:
			d.declareFunc("("+name+")", f)
		default:
			d.declareFunc("(*"+name+")", f)
		}
	}
}

func (d *declarer) declareStruct(name string, fields *types.Struct) {
	fmt.Fprintf(d, "type %s struct {\n", name)
	for field := range fields.Fields() {
		if field.Exported() {
			fmt.Fprintf(d, "%s %s\n", field.Name(), d.spell(field.Type()))
		}
	}
	if !types.Comparable(fields) {
		d.WriteString("_ func() // It cannot be compared.\n")
	}
	d.WriteString("}\n")
}
