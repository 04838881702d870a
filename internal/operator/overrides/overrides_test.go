package overrides_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/operator/overrides"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

const policy = `{domain: api, rules: [
	{name: plan, tiers: {free: 1/s, pro: {quota: 9/month, report: true}}},
	{name: teams, by: team_id, limits: 5/s}, {name: heavy, cost: 2}]}`

func words(entries []overrides.Entry) string {
	var lines []string
	for _, e := range entries {
		lines = append(lines, strings.TrimSpace(strings.Join([]string{e.Client, e.Effect, e.Expires, e.Reason}, " ")))
	}
	return strings.Join(lines, "\n")
}

func listed(t *testing.T, r *limitertest.Rig, f overrides.Filter) []overrides.Entry {
	t.Helper()
	list, err := r.Desk().List(t.Context(), f)
	testenv.Must(t, err)
	return list.Overrides
}

func all(t *testing.T, r *limitertest.Rig) string { return words(listed(t, r, overrides.Filter{})) }

// failureOf returns the bad rows of an import, or its other error.
func failureOf(t *testing.T, r *limitertest.Rig, text string) string {
	_, err := r.Desk().Import(t.Context(), strings.NewReader(text), overrides.ImportOptions{Replace: true})
	rows, _ := errors.AsType[overrides.BadRows](err)
	if rows == nil {
		return fmt.Sprint(err)
	}
	var lines []string
	for _, row := range rows {
		lines = append(lines, fmt.Sprint(row.Row, ": ", row.Problem))
	}
	return strings.Join(lines, "\n")
}

func TestImportTakesFilesAsTheyAreSaved(t *testing.T) {
	const plain = "user,tier,rule,quota,reason\nzoë,pro,,,\"a, b\"\n007,,plan,\"10,000/month\",\n"
	const want = "user=007 quota 10000/month for rule plan\nuser=zoë tier pro  a, b"
	inUTF16 := func(order unicode.Endianness, text string) string {
		encoded, err := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(text)
		testenv.Must(t, err)
		return encoded
	}
	const tabs = "User\tTier\tRule\tQuota\tReason\r\nzoë\tpro\t\t\ta, b\r\n007\t\tplan\t10,000/month\r\n"
	for name, text := range map[string]string{
		"plain":            plain,
		"a BOM and CRLF":   "\ufeff" + strings.ReplaceAll(plain, "\n", "\r\n"),
		"an old Mac":       strings.ReplaceAll(plain, "\n", "\r"),
		"UTF-16 with tabs": inUTF16(unicode.LittleEndian, tabs),
		"big-endian":       inUTF16(unicode.BigEndian, plain),
		"semicolons":       "USER;Tier;Rule;Quota;Reason;;\n;;;;;;\nzoë;pro;;;a, b;;\n\n007;;plan;10,000/month;;;",
		"a hint":           "sep=|\nuser|tier|rule|quota|reason\nzoë|pro|||a, b\n007||plan|10k/month",
		"blank rows first": ",,\n\n" + plain + ",,,\n  \n",
		"spaces": " user , tier, rule, quota, reason\n" +
			" zoë\u00a0, pro , , , \"a,\n b\"\n007, , plan, 10 000 per month",
		"clients": "Client,API Key,Deny,tier,rule,quota,reason\nuser=zoë,,FALSE,pro,,,\"a, b\"\n" +
			"user=007,,no,,plan,10k/mo\nuser=007,,,,plan,10000/month",
		"JSON lines": `{"User":"zoë","tier":"pro","reason":"a, b","deny":false,"for":null}` + "\r\n\r\n" +
			`{"client":"user=007","rule":"plan","quota":["10k/month"]}`,
	} {
		r := limitertest.New(t, policy)
		testenv.Equal(t, name+": failure", failureOf(t, r, text), "<nil>")
		testenv.Equal(t, name, all(t, r), want)
	}
}

func TestImportNamesEveryBadRowAndChangesNothing(t *testing.T) {
	r := limitertest.New(t, policy)
	r.Override("user,tier", "kept,pro")
	got := failureOf(t, r, strings.Join([]string{
		"user,ip,tier,rule,rate,deny,expires,reason",
		"good,,pro,,,,,\"two\nlines\"",
		"",
		"a,,prro",
		"b,,,pln,1/s",
		"c,,,plan,fast,,31/12/2026",
		",192.0.2,,,,x",
		"d,192.0.2.1,,,,x",
		",,pro",
		"e,,,plan",
		"good,,free",
		"1.23457E+11,,pro",
		"Jos\xe9,,pro",
		"f,,,,,maybe",
		"g,,,plan,10,000/day,,,",
		`h,,pro,,,,,5" disk`,
		"i,,,heavy,1/s",
		"j,,pro,,,,,a,b",
		"idle,,,,,FALSE",
	}, "\n"))
	testenv.Equal(t, "rows", got, `4: unknown tier "prro"; did you mean "pro"?
5: unknown rule "pln"; did you mean "plan"?
6: rate is "fast"; expected COUNT/PERIOD, such as 100/minute or 30/10s; and expires is "31/12/2026"; `+
		`expected a time such as 2026-12-31 or 2026-12-31T18:00:00+01:00
7: ip is "192.0.2"; expected an address, or a range such as 203.0.113.0/24
8: it names two clients; expected one in a row
9: it names no client; expected one such as user=alice
10: it changes nothing; expected a tier, a rate, a quota, deny or exempt
11: row 2 gives this client another tier; expected it once
12: user is 1.23457E+11, as a spreadsheet rounds a long number; format the column as text
13: user is not UTF-8; save the file as CSV UTF-8
14: deny is "maybe"; expected true, false, yes, no, or nothing
15: deny is "000/day"; expected true, false, yes, no, or nothing
16: its quotes do not pair up; expected them round a whole cell, and "" for one within it
17: rule "heavy" has only a cost, and so no limits to change
18: cell 9 is under no heading; put quotes round a cell that has the separator in it`)

	for text, want := range map[string]string{
		"":                             "the file is empty",
		",,\n":                         "no header row",
		"PK\x03\x04":                   "save it as CSV",
		`[{"user":"a"}]`:               "an object on each line",
		"usr,teir":                     `1: unknown column "usr"; did you mean "user"?; and unknown column "teir"`,
		"tier,reason":                  "no column names the client",
		"user,reason":                  "no column says what to change",
		"key,deny":                     "remove it, or name it one of user, api_key",
		"user,User":                    "two columns are user",
		"sk_live_s3cret,pro":           `unknown column "…"`,
		"client,deny\nsk_live_s3cret,": "2: the client is not attribute=value",
		"{}\n\n{\"user\":\"a\",\"ti":   "3: it is not a JSON object",
		`{"user":["a"],"deny":true}`:   "1: user is a list or an object",
		`{"user":"a","teir":"pro"}`:    `1: unknown column "teir"`,
		"domain,user,deny\nweb,a,x":    `2: unknown domain "web"`,
	} {
		testenv.Contains(t, failureOf(t, r, text), want)
		testenv.Omits(t, failureOf(t, r, text), "s3cret")
	}
	two := strings.NewReader("user,deny\na,x\nb,x")
	_, err := r.Desk().Import(t.Context(), two, overrides.ImportOptions{MaxOverrides: 1})
	testenv.Contains(t, fmt.Sprint(err), "over 1 overrides", "--config and --redis")
	testenv.Equal(t, "overrides", all(t, r), "user=kept tier pro")
}

func TestReplaceMakesTheFileTheWholeSet(t *testing.T) {
	r := limitertest.New(t, "{domain: other, rules: [{name: r, limits: 1/s}]}")
	r.Override("user,deny", "elsewhere,x")
	r.Load(policy)
	r.Override("user,tier,deny", "same,pro", "changed,pro", "gone,pro,x")
	r.Advance(time.Hour)
	replace := func(dryRun bool) string {
		const file = "user,tier,expires\nsame,pro\nchanged,free\nnew,pro,2027-01-01\nlapsed,pro,2025-01-01 10:00"
		got, err := r.Desk().Import(t.Context(), strings.NewReader(file),
			overrides.ImportOptions{Replace: true, DryRun: dryRun})
		testenv.Must(t, err)
		return fmt.Sprint(got.Added, got.Changed, got.Removed, got.Unchanged, got.Expired)
	}
	before := all(t, r)
	testenv.Equal(t, "a dry run", replace(true), "1 1 2 1 1")
	testenv.Equal(t, "after a dry run", all(t, r), before)
	testenv.Equal(t, "the import", replace(false), "1 1 2 1 1")
	testenv.Equal(t, "the same again", replace(false), "0 0 0 3 1")
	testenv.Equal(t, "overrides", all(t, r),
		"user=changed tier free\nuser=new tier pro 2027-01-01T00:00:00Z\nuser=same tier pro\nuser=elsewhere blocked")
	testenv.Equal(t, "newest", words(listed(t, r, overrides.Filter{Newest: 2})),
		"user=changed tier free\nuser=new tier pro 2027-01-01T00:00:00Z")
	testenv.Equal(t, "orphaned", words(listed(t, r, overrides.Filter{Orphaned: true})), "user=elsewhere blocked")
	testenv.Equal(t, "lines logged", strings.Count(r.Log.String(), `msg="override `), 1+4+4)
}

func TestAListIsTextAndCanBeImported(t *testing.T) {
	r := limitertest.New(t, policy)
	for _, spec := range []overrides.Spec{
		{Client: "user=\x1b[2J\xff", Deny: true, For: "90s", Reason: "=HYPERLINK(1)"},
		{Client: "user= padded ", Exempt: true, Rule: "teams", Reason: "'@home"},
		{Client: `user=a;=cmd,"b"`, Rule: "plan", Rate: []string{"5/10s, 9/2m"}, Quota: []string{"unlimited"}},
		{Client: "api_key=s3cret", Tier: "pro"},
		{Client: `"user=a\\,b"`, Tier: "pro"},
	} {
		_, err := r.Desk().Set(t.Context(), spec)
		testenv.Must(t, err)
	}
	var file strings.Builder
	testenv.Must(t, overrides.WriteCSV(&file, listed(t, r, overrides.Filter{})))
	testenv.Contains(t, file.String(), `"'=HYPERLINK(1)"`, `"user=a;=cmd,""b"""`)
	testenv.Omits(t, file.String()+all(t, r)+r.Log.String(), "\x1b", "\xff", "s3cret")
	imported := r.Override(file.String())
	testenv.Equal(t, "unchanged of all", fmt.Sprint(imported.Unchanged, imported.Examples), "6 []")
}

func TestSetAndRemoveLeaveAClientsOtherTerms(t *testing.T) {
	r := limitertest.New(t, policy)
	describe := func(result overrides.Result, err error) string {
		testenv.Must(t, err)
		return words(result.Set) + " | " + words(result.Removed) + " | " + words(result.Others)
	}
	set := func(spec overrides.Spec) string { return describe(r.Desk().Set(t.Context(), spec)) }
	remove := func(removal overrides.Removal) string { return describe(r.Desk().Remove(t.Context(), removal)) }
	set(overrides.Spec{Client: "user=a", Tier: "free"})
	testenv.Equal(t, "a block", set(overrides.Spec{Client: "user=a", Deny: true}),
		"user=a blocked |  | user=a tier free")
	testenv.Equal(t, "another tier", set(overrides.Spec{Client: "user=a", Tier: "pro"}),
		"user=a tier pro | user=a tier free | user=a blocked")
	testenv.Equal(t, "only the block", remove(overrides.Removal{Client: "user=a", Only: override.Deny}),
		" | user=a blocked | user=a tier pro")
	testenv.Equal(t, "only a rule's", remove(overrides.Removal{Client: "user=a", Rule: "plan"}),
		" |  | user=a tier pro")
	brief, err := r.Desk().Set(t.Context(), overrides.Spec{Client: "user=a", Tier: "free", For: "1d"})
	testenv.Contains(t, fmt.Sprint(brief.Warnings, err), "replaced tier pro, which will not come back")
	set(overrides.Spec{Client: "user=a", Tier: "pro"})
	r.Load("{domain: renamed, rules: [{name: r, limits: 1/s}]}")
	testenv.Equal(t, "an orphan", remove(overrides.Removal{Domain: "api", Client: "user=a"}), " | user=a tier pro | ")
}

func TestWhatSetRefusesOrWarnsOf(t *testing.T) {
	const descriptors = "{domain: api, descriptors: [{key: user, rate_limit: {unit: day, requests_per_unit: 1}}]}"
	rate := overrides.Texts{"1/s"}
	for _, c := range []struct {
		config string
		spec   overrides.Spec
		want   string
	}{
		{policy, overrides.Spec{Client: "user=a", Rate: rate},
			"name the rule whose limits change; expected one of plan, teams"},
		{policy, overrides.Spec{Client: "user=a", Deny: true, Rule: "plan"}, "deny is for every request"},
		{policy, overrides.Spec{Client: "user=a", Tier: "pro", Rule: "plan"}, "a tier is for every rule"},
		{policy, overrides.Spec{Client: "user=a", Deny: true, Exempt: true}, "expected one"},
		{policy, overrides.Spec{Client: "user=a", Rule: "plan", Quota: []string{"1/minute"}}, "a count per hour, day"},
		{policy, overrides.Spec{Client: "user=a", Rule: "plan", Rate: []string{"1/m", "2/60s"}},
			"each for another period"},
		{policy, overrides.Spec{Client: "user=a", Deny: true, For: "-1h"}, "expected a length"},
		{policy, overrides.Spec{Client: "user=a", Deny: true, Expires: "2025-01-01"}, "in the past"},
		{policy, overrides.Spec{Client: "user=a", Deny: true, Expires: "0001-01-01"}, "in the past"},
		{policy, overrides.Spec{Client: "user=a", Deny: true, Reason: "\x1b"}, "not plain text"},
		{policy, overrides.Spec{Client: "path=/a", Deny: true}, "does not name a client"},
		{policy, overrides.Spec{Client: "user=" + strings.Repeat("a", 2000), Deny: true}, "over 1024 bytes"},
		{policy, overrides.Spec{Client: "teamid=a", Deny: true}, `[domain "api" makes no use of "teamid"`},
		{policy, overrides.Spec{Client: "user=a", Rule: "plan", Quota: []string{"1/day"}},
			`["quota 1/day for rule plan" leaves no quota of the reported period`},
		{policy, overrides.Spec{Client: "user=a", Tier: "free"}, "is not in the report of plan"},
		{policy, overrides.Spec{Client: "user=a", Tier: "pro", Reason: strings.Repeat("é", 500)}, "[there is no Redis"},
		{policy, overrides.Spec{Client: "team_id=a", Deny: true}, "[there is no Redis"},
		{descriptors, overrides.Spec{Client: "user=a", Rate: rate}, "[there is no Redis"},
		{descriptors, overrides.Spec{Client: "ip=::1", Deny: true}, `makes no use of "ip"`},
		{descriptors, overrides.Spec{Client: "user=a", Tier: "anonymous"}, "has no tiers"},
		{descriptors, overrides.Spec{Client: "user=a", Quota: []string{"1/day"}}, "one rate and no quota"},
	} {
		result, err := limitertest.New(t, c.config).Desk().Set(t.Context(), c.spec)
		testenv.Contains(t, fmt.Sprint(err, result.Warnings), c.want)
	}
}

func TestWhichDeniedSubjectsAreOneClient(t *testing.T) {
	domain := limitertest.New(t, policy).Config.Domain("api")
	for shown, want := range map[string]string{
		`user=a\,b\=c`:         "user=a,b=c",
		`"user=a\n"`:           `"user=a\n"`,
		"ip=2001:db8::/64":     "ip=2001:db8::/64",
		"remote_address=::1":   "ip=::1",
		"plan=free,user=a":     "user=a",
		"team_id=7":            "team_id=7",
		"team_id=7,region=eu":  "",
		"project=12":           "",
		"(everyone)":           "",
		"user=cut short here…": "",
	} {
		testenv.Equal(t, shown, overrides.ClientOf(domain, "plan", shown), want)
	}
	testenv.Equal(t, "a blocked one", overrides.ClientOf(domain, rules.BlockName, "group=x"), "group=x")
}

func FuzzImport(f *testing.F) {
	f.Add("user;tier;expires\n\"a\nb\";pro;2030-01-01")
	f.Add("sep=|\nclient|rule|rate\n\"\"\"ip=::/0\"\"\"|plan|1/s+2/m")
	f.Add(`{"user":1,"rule":"plan","quota":["1/day"],"for":"1h"}`)
	f.Fuzz(func(t *testing.T, text string) {
		r := limitertest.New(t, policy)
		if failureOf(t, r, text) != "<nil>" {
			testenv.Equal(t, "overrides after a failure", all(t, r), "")
			return
		}
		var file strings.Builder
		testenv.Must(t, overrides.WriteCSV(&file, listed(t, r, overrides.Filter{})))
		testenv.Equal(t, "changes from its own list", fmt.Sprint(r.Override(file.String()).Examples), "[]")
	})
}
