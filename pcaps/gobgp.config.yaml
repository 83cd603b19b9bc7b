headend:
  vrf:
    - {name: blue, table: 100, import-route-target: ["65000:1"]}
