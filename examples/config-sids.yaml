# SR-MPLS without an IGP: label blocks, prefix SIDs and an adjacency, which segments of type C and F name.
routing:
  ietf-segment-routing:segment-routing:
    sr-mpls:
      srgb:
        srgb: [{lower-bound: 16000, upper-bound: 23999}]
      srlb:
        srlb: [{lower-bound: 15000, upper-bound: 15999}]
      bindings:
        connected-prefix-sid-map:
          connected-prefix-sid:
            - {prefix: 192.0.2.1/32, algorithm: shortest-path, start-sid: 1}
        mapping-server:
          policy:
            - name: loopbacks
              entries:
                mapping-entry:
                  - {prefix: 192.0.2.2/32, algorithm: shortest-path, start-sid: 2, range: 20}
  ietf-sr-policy:segment-routing:
    traffic-engineering:
      attributes:
        explicit-binding-sid-rules:
          - {index: 1, rule: enforce-srlb}
headend:
  msd: {mpls: 10}
  adjacency:
    - {sid: 15002, next-hop: 198.51.100.3, local-address: 198.51.100.2, interface: eth1}
