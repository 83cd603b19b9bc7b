version: 1
router-id: 192.0.2.1
policies:
  100,192.0.2.4: {state: UP, preferences: [100], active: 100}
forwarding:
  198.51.100.0/24: {policy: "100,192.0.2.4", push: {16002 16004: 100}}
refused:
  # Colour 101 has neither a route target nor NO_ADVERTISE (RFC 9830 4.2.1).
  no-route-target: 1
  # An undefined ORIGIN withdraws 203.0.113.0/25, and the session stays up (RFC 7606 7.1).
  malformed-attribute: 1
  # The AS path of 203.0.113.128/25 holds our AS (RFC 4271 9.1.2).
  as-loop: 1
