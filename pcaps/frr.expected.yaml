version: 1
router-id: 192.0.2.1
policies:
  100,192.0.2.4: {state: UP, preferences: [50], active: 50, binding-sids: [24000]}
forwarding:
  # FRR's own aggregate. It suppresses the /25 that gave it its colour.
  198.51.100.0/24: {policy: "100,192.0.2.4", push: {16002 16004: 100}}
  203.0.113.0/24: {policy: "100,192.0.2.4", push: {16002 16004: 100}}
