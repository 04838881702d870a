package rules

// Descriptors in quota mode are alternatives: the request passes if any has room.
// Those that name one Model are a single alternative, which needs room in them all.

// The keys by which Envoy AI Gateway names a model.
const (
	KeyBackend = "backend_name"
	KeyModel   = "model_name_override"
)

// A Model is where an AI gateway could send a request.
type Model struct{ Backend, Name string }

// ModelOf reports whether a descriptor names a model, and which.
func ModelOf(d *Descriptor) (m Model, named bool) {
	for _, e := range d.Entries {
		switch e.Key {
		case KeyBackend:
			m.Backend = e.Value
		case KeyModel:
			m.Name = e.Value
		}
	}
	return m, m != Model{}
}

// NewAlternative returns the number of one more alternative. One that gets no
// check with that role is never over, and so lets the request pass.
func (b Builder) NewAlternative() int {
	b.alternatives++
	return b.alternatives - 1
}

// Alternatives returns how many a plan has.
func Alternatives(p *Plan) int { return p.alternatives }

// AlternativeOf returns the number of the alternative that a match with that role belongs to.
func AlternativeOf(m Match) int { return m.alternative }

// SetAlternative puts a match in an alternative.
func SetAlternative(m *Match, number int) { m.alternative = number }
