version: 1
router-id: 192.0.2.1
policies:
  100,192.0.2.4: {state: UP, preferences: [100], active: 100}
  200,2001:db8::4: {state: UP, preferences: [100], active: 100}
# No VRF imports 10.3.0.0/24 (RFC 4364 4.3.1).
forwarding:
  # The service label or SID goes beneath the policy's list (RFC 9256 8.4; RFC 9252 5).
  blue 10.1.0.0/24: {policy: "100,192.0.2.4", push: {16002 16004 30001: 100}}
  blue 2001:db8:100::/48: {policy: "200,2001:db8::4", push: {2001:db8:2::1 2001:db8:3::1 2001:db8:4::d6: 100}}
  # It has no colour. A replay knows no transport label toward the next hop.
  red 10.1.0.0/24: {policy: null, push: {"30002": 100}}
