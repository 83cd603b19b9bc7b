# bgpsrte announce announcements.yaml
#
# Edit it and announce again: only the difference is sent. docs/controller.md lists every key.
version: 1

policies:
  # Two candidate paths of one SR-MPLS policy. The higher preference wins.
  - color: 100
    endpoint: 192.0.2.4
    distinguisher: 1
    route-targets: [192.0.2.1] # the headend's router ID
    preference: 200
    name: low-latency
    binding-sid: 24100
    segment-lists:
      - {weight: 1, segments: [16002, 16004]}
      - {weight: 3, segments: [16003, 16004]}

  - color: 100
    endpoint: 192.0.2.4
    distinguisher: 2
    route-targets: [192.0.2.1]
    preference: 100
    segments: [16004]

  # An SRv6 policy. Without route-targets it carries NO_ADVERTISE: for direct peers only.
  - color: 200
    endpoint: 2001:db8::4
    srv6-binding-sids: [2001:db8:1:b::200]
    segments: [2001:db8:2::1, 2001:db8:4::1]

routes:
  - {prefix: 198.51.100.0/24, next-hop: 192.0.2.4, color: 100}

  # CO bits 01: a policy of this color to the null endpoint will also do.
  - prefix: 2001:db8:100::/48
    next-hop: 2001:db8::4
    color: {value: 200, color-only: 01}

  # A VPN route; its service label goes beneath the policy's list.
  - prefix: 203.0.113.0/24
    rd: 65000:1
    route-targets: [65000:1]
    label: 30001
    next-hop: 192.0.2.4
    color: 100
