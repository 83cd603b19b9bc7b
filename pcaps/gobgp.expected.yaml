version: 1
router-id: 192.0.2.1
policies:
  100,192.0.2.4: {state: UP, preferences: [200, 50], active: 200, binding-sids: [24000]}
  # No preference is signalled, which counts as 100 (RFC 9256 2.7).
  200,2001:db8::4: {state: UP, preferences: [100], active: 100}
forwarding:
  # Weights 1 and 3 (RFC 9256 2.11).
  198.51.100.0/24: {policy: "100,192.0.2.4", push: {16002 16004: 25, 16003 16004: 75}}
  2001:db8:100::/48: {policy: "200,2001:db8::4", push: {2001:db8:2::1 2001:db8:4::1: 100}}
  blue 203.0.113.0/24: {policy: "100,192.0.2.4", push: {16002 16004 30001: 25, 16003 16004 30001: 75}}
