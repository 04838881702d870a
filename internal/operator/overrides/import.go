package overrides

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/rules"
)

// MaxFileBytes bounds a file to import.
const MaxFileBytes = 64 << 20

// maxExamples bounds the changes that the result of an import spells out.
const maxExamples = 20

// ImportOptions say how a file is taken.
type ImportOptions struct {
	// Domain, if set, is the only one that the file is about.
	Domain string
	// Replace removes the overrides that the file lacks, from that domain or from all of the desk's.
	Replace bool
	DryRun  bool
	// MaxOverrides, if set, bounds the file, and so the memory that it takes.
	MaxOverrides int
}

// Imported counts overrides by what became of them.
type Imported struct {
	Added     int `json:"added"`
	Changed   int `json:"changed"`
	Removed   int `json:"removed"`
	Unchanged int `json:"unchanged"`
	Skipped
	// Examples are the first few changes, with removals first.
	Examples []string `json:"examples"`
	DryRun   bool     `json:"dry_run,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// Skipped counts the rows that are good, and yet make no override.
type Skipped struct {
	Expired int `json:"expired"`
	// Idle rows name a client and nothing else, as most rows of a database's export do.
	Idle int `json:"idle"`
}

// A BadRow is numbered as a spreadsheet or an editor shows it.
type BadRow struct {
	Row     int    `json:"row"`
	Problem string `json:"problem"`
}

// BadRows is the error for a file of which nothing was imported.
type BadRows []BadRow

func (b BadRows) Error() string {
	if len(b) == 1 {
		return "1 row is bad, so nothing was changed"
	}
	return fmt.Sprintf("%d rows are bad, so nothing was changed", len(b))
}

// Import stores all of a CSV or JSON lines file in one step, or none of it.
func (d Desk) Import(ctx context.Context, file io.Reader, opts ImportOptions) (Imported, error) {
	if opts.Domain != "" {
		domain, err := chooseDomain(d.Domains, opts.Domain)
		if err != nil {
			return Imported{}, err
		}
		d.Domains = []*rules.Domain{domain}
	}
	checker := d.newChecker()
	wanted, skipped, err := checker.checkFile(file, cmp.Or(opts.MaxOverrides, math.MaxInt))
	if err != nil {
		return Imported{}, err
	}
	var result Imported
	_, err = d.Keeper.Update(ctx, func(set *override.Set) []override.Change {
		changes := changesFor(set, wanted)
		unchanged := len(wanted) - len(changes)
		if opts.Replace {
			changes = append(d.removalsFor(set, wanted), changes...)
		}
		result = summarise(changes)
		result.Unchanged = unchanged
		if opts.DryRun {
			return nil
		}
		return changes
	})
	result.Skipped = skipped
	result.DryRun = opts.DryRun
	result.Warnings = d.warnings(checker.warnings...)
	return result, err
}

func (c *checker) checkFile(file io.Reader, most int) (wanted []*override.Override, skipped Skipped, err error) {
	rows, err := readRows(file, clientAttributes(c.domains...))
	if err != nil {
		return nil, Skipped{}, err
	}
	type firstUse struct {
		*override.Override
		row int
	}
	taken := map[override.Slot]firstUse{}
	var bad BadRows
	for row := range rows {
		if row.err == nil && row.spec.isIdle() {
			skipped.Idle++
			continue
		}
		var overrides []*override.Override
		if row.err == nil {
			overrides, row.err = c.check(row.spec)
		}
		for _, o := range overrides {
			if first, isTaken := taken[o.Slot()]; !isTaken {
				taken[o.Slot()] = firstUse{o, row.number}
				wanted = append(wanted, o)
			} else if !o.IsLike(first.Override) {
				row.err = fmt.Errorf("row %d gives this client another %s; expected it once", first.row, o.Kind)
			}
		}
		if errors.Is(row.err, errExpired) {
			skipped.Expired++
		} else if row.err != nil {
			bad = append(bad, BadRow{row.number, row.err.Error()})
		}
		if len(wanted)+len(bad) > most {
			return nil, Skipped{}, fmt.Errorf("the file has over %d overrides or bad rows, which is too many for "+
				"a process that serves requests; give weirctl --config and --redis", most)
		}
	}
	if len(bad) > 0 {
		return nil, Skipped{}, bad
	}
	return wanted, skipped, nil
}

func (d Desk) removalsFor(set *override.Set, wanted []*override.Override) (removals []override.Change) {
	kept := make(map[override.Slot]bool, len(wanted))
	for _, o := range wanted {
		kept[o.Slot()] = true
	}
	for o := range set.All {
		isOwn := slices.ContainsFunc(d.Domains, func(domain *rules.Domain) bool { return domain.Name == o.Domain })
		if isOwn && !kept[o.Slot()] {
			removals = append(removals, override.Change{Before: o})
		}
	}
	slices.SortFunc(removals, func(a, b override.Change) int { return override.Compare(a.Before, b.Before) })
	return removals
}

func summarise(changes []override.Change) Imported {
	result := Imported{Examples: []string{}}
	for _, c := range changes {
		verb, count := "change", &result.Changed
		if c.Before == nil {
			verb, count = "add", &result.Added
		} else if c.After == nil {
			verb, count = "remove", &result.Removed
		}
		*count++
		if o := c.Subject(); len(result.Examples) < maxExamples {
			result.Examples = append(result.Examples, fmt.Sprintf("%s %v: %v", verb, o.Client, o.Effect))
		}
	}
	return result
}
