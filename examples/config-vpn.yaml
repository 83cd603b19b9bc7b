# L3VPN over a controller's SRv6 policies, beside another routing daemon.
headend:
  steering:
    steered-only: true
  reduced-encapsulation: true
  vrf:
    - {name: blue, table: 100, import-route-target: ["65000:100"]}
    - {name: red, table: 200, import-route-target: ["65000:200", "192.0.2.9:1"]}
  locator:
    - {name: main, prefix: "2001:db8:1::/48"}
  binding-sids:
    always-dynamic: true
