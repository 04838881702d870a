#!/usr/bin/env bash
# Runs Envoy, Weir and an upstream on loopback, on the example files, until interrupted.
set -euo pipefail
cd "$(dirname "$0")/.."

for port in 10000 9000 8081 8080 6070; do
  if (: <"/dev/tcp/127.0.0.1/$port") 2>/dev/null; then
    echo "Port $port is in use; stop what is listening there, and try again." >&2
    exit 1
  fi
done

started=()
trap 'kill -INT "${started[@]}" 2>/dev/null || true; wait' EXIT
trap 'exit 0' INT TERM

# The examples use the host names of docker-compose.yml.
run_envoy() {
  envoy --disable-hot-restart --concurrency 1 --log-level error \
    --config-yaml "$(sed -E 's/\{address: [^,]+,/{address: 127.0.0.1,/' "$1")" &
  started+=($!)
}

bin/envoy-rls --config examples/policy.yaml &
started+=($!)
run_envoy examples/upstream.yaml
run_envoy examples/envoy.yaml
curl --silent --fail --output /dev/null --retry 20 --retry-delay 1 --retry-connrefused http://127.0.0.1:10000/health

cat <<'TEXT'

Envoy is on http://127.0.0.1:10000, and Weir's status page on http://127.0.0.1:6070.
In another terminal, in this directory:

  # An anonymous client gets a burst of 10.
  curl -i http://127.0.0.1:10000/

  # The sixth login in a minute gets 429.
  for i in 1 2 3 4 5 6; do curl -X POST http://127.0.0.1:10000/auth/login; done

  # A token sets the user and the tier. Bob is on the pro plan.
  . examples/demo-tokens.env
  curl -i -H "Authorization: Bearer $BOB" http://127.0.0.1:10000/

  # What has Bob got left, and who is being denied?
  bin/weirctl usage user=bob tier=pro
  bin/weirctl top

Edits to examples/policy.yaml apply at once. Ctrl-C stops everything.

TEXT
wait
