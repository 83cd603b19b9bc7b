headend:
  vrf:
    - {name: blue, table: 100, import-route-target: ["65000:1"]}
    - {name: red, table: 200, import-route-target: ["65000:2"]}
