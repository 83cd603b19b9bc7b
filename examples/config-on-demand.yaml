# A route of colour 200 gets the path of least delay to its next hop, avoiding satellite links.
# With BGP-LS, leave out the topology.
routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: bgp
        name: default
        bgp:
          global:
            as: 65000
            identifier: 192.0.2.1
            segment-routing:
              on-demand-policies:
                authorized-colors:
                  colors:
                    - color: 200
                      template:
                        optimization-objectives:
                          minimize-metric: {metric-type: latency}
                        constraints:
                          affinity: {exclude-any: [satellite]}
headend:
  affinity:
    - {name: satellite, bit: 0}
  topology:
    node:
      - name: pe1
        router-id: [192.0.2.1]
        srgb: &srgb [{lower-bound: 16000, upper-bound: 23999}]
        prefix-sid: [{index: 1, prefix: 192.0.2.1/32}]
      - name: p2
        router-id: [192.0.2.2]
        srgb: *srgb
        prefix-sid: [{index: 2, prefix: 192.0.2.2/32}]
      - name: pe4
        router-id: [192.0.2.4]
        srgb: *srgb
        prefix-sid: [{index: 4, prefix: 192.0.2.4/32}]
    link:
      - name: pe1-pe4
        delay: 250000
        affinity: [satellite]
        end: [{node: pe1, address: 198.51.100.0}, {node: pe4, address: 198.51.100.1}]
      - name: pe1-p2
        delay: 2000
        end: [{node: pe1, address: 198.51.100.2}, {node: p2, address: 198.51.100.3}]
      - name: p2-pe4
        delay: 3000
        end: [{node: p2, address: 198.51.100.4}, {node: pe4, address: 198.51.100.5}]
