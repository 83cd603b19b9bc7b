version: 1
router-id: 192.0.2.1
policies:
  100,192.0.2.4: {state: UP, preferences: [100], active: 100}
  200,2001:db8::4: {state: UP, preferences: [100], active: 100}
# Its route target names 192.0.2.2 (RFC 9830 4.2.2).
unusable: ["101,192.0.2.4"]
forwarding:
  # The highest colour that has a policy (RFC 9256 8.4.1).
  198.51.100.0/24: {policy: "100,192.0.2.4", push: {16002 16004: 100}}
  2001:db8:100::/48: {policy: "200,2001:db8::4", push: {2001:db8:4::1: 100}}
