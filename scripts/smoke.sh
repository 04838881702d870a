#!/usr/bin/env bash
# Checks a running Envoy and Kong that use the example files and one Redis.
set -uo pipefail
cd "$(dirname "$0")/.." || exit
. examples/demo-tokens.env

envoy=${ENVOY_URL:-http://127.0.0.1:10000}
kong=${KONG_URL:-http://127.0.0.1:8000}
origin="Origin: https://app.example.com"
passed=0 failed=0

# get GATEWAY USER PATH [CURL ARGUMENTS] prints a whole response.
get() {
  local gateway=$1 user=$2 path=$3 auth="Accept: */*" token
  shift 3
  if [ "$user" != anonymous ]; then
    token=$(tr '[:lower:]' '[:upper:]' <<<"$user")
    auth="Authorization: Bearer ${!token}"
    [ "$gateway" = envoy ] || auth="apikey: demo-$user"
  fi
  curl --silent --show-error --include --max-time 5 --header "$auth" "$@" "${!gateway}$path" | tr -d '\r'
}

status() { head -n 1 <<<"$1" | cut -d ' ' -f 2; }
header() { grep -i "^$2:" <<<"$1" | cut -d ' ' -f 2; }

expect() {
  if [ "$2" = "$3" ]; then
    echo "ok    $1"
    passed=$((passed + 1))
  else
    echo "FAIL  $1: got '$2', expected '$3'"
    failed=$((failed + 1))
  fi
}

for gateway in envoy kong; do
  if ! response=$(get $gateway anonymous /health); then
    echo "No $gateway at ${!gateway}. Start it with 'docker compose up --wait', or set ENVOY_URL and KONG_URL." >&2
    exit 1
  fi
  expect "$gateway: /health is exempt" "$(status "$response") $(header "$response" ratelimit-limit)" "200 "
  expect "$gateway: bob has the pro plan" "$(header "$(get $gateway bob /)" ratelimit-limit)" 200
  response=$(get $gateway anonymous / --header 'X-Consumer-Username: bob' --header 'X-User: bob' --header 'X-Tier: pro')
  expect "$gateway: forged headers gain nothing" "$(header "$response" ratelimit-limit)" 10
  response=$(get $gateway anonymous / --request OPTIONS --header "$origin" --header 'Access-Control-Request-Method: GET')
  expect "$gateway: a preflight is free" "$(status "$response") $(header "$response" ratelimit-limit)" "200 "
done

# Alice may search 8 times a minute. With a budget at each gateway, all 12 would pass.
allowed=0
for _ in 1 2 3 4 5 6; do
  for gateway in envoy kong; do
    [ "$(status "$(get $gateway alice /search)")" = 200 ] && allowed=$((allowed + 1))
  done
done
expect "one budget across both gateways" "$((allowed <= 8))" 1
for gateway in envoy kong; do
  # A second try, since the window may have made room for one more just then.
  response=$(get $gateway alice /search --header "$origin")
  [ "$(status "$response")" = 429 ] || response=$(get $gateway alice /search --header "$origin")
  expect "$gateway: a denial explains itself" \
    "$(status "$response") $(header "$response" retry-after | grep -c '^[0-9]') $(grep -c '"code":"rate_limit_exceeded"' <<<"$response")" "429 1 1"
  expect "$gateway: a page can read it" "$(grep -ci '^access-control-expose-headers:.*retry-after' <<<"$response")" 1
done

echo "$passed passed, $failed failed"
[ "$failed" = 0 ]
