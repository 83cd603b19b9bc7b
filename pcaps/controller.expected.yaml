version: 1
router-id: 192.0.2.1
policies:
  # The higher preference wins, and the default is 100 (RFC 9256 2.7, 2.9).
  100,192.0.2.4: {state: UP, preferences: [200, 100], active: 200, binding-sids: [24100]}
  # The path of preference 200 was withdrawn.
  200,2001:db8::4: {state: UP, preferences: [100], active: 100}
  300,0.0.0.0: {state: UP, preferences: [100], active: 100}
forwarding:
  # Weights 1 and 3 (RFC 9256 2.11).
  198.51.100.0/24: {policy: "100,192.0.2.4", push: {16002 16004: 25, 16003 16004: 75}}
  # CO bits 00 do not allow the null endpoint, and 01 do (RFC 9256 8.8.1).
  203.0.113.0/25: {policy: null, push: {nothing: 100}}
  203.0.113.128/25: {policy: "300,0.0.0.0", push: {16003 16009: 100}}
  2001:db8:100::/48: {policy: "200,2001:db8::4", push: {2001:db8:5::1 2001:db8:4::1: 100}}
