# One local SR-MPLS policy. Its path serves until a controller announces one of higher preference.
routing:
  ietf-sr-policy:segment-routing:
    traffic-engineering:
      attributes:
        segment-lists:
          segment-list:
            - name: north
              segments:
                segment:
                  - {index: 1, type: A, sr-mpls: {Type-A: {value: 16002}}}
                  - {index: 2, type: A, sr-mpls: {Type-A: {value: 16004}}}
      policies:
        policy:
          - color: 100
            endpoint: 192.0.2.4
            name: to-pe4
            binding-sid: {value: 24000}
            candidate-paths:
              candidate-path:
                - protocol-origin: local
                  originator-asn: 0
                  originator-node-address: 0.0.0.0
                  discriminator: 1
                  preference: 50
                  segment-lists:
                    segment-list:
                      - name-ref: north
