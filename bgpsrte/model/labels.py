"""RFC 8294 writes the reserved MPLS labels as identities, and has none for some."""

SPECIAL_LABELS = {
    "ietf-routing-types:ipv4-explicit-null-label": 0,
    "ietf-routing-types:router-alert-label": 1,
    "ietf-routing-types:ipv6-explicit-null-label": 2,
    "ietf-routing-types:implicit-null-label": 3,
    "ietf-routing-types:entropy-label-indicator": 7,
    "ietf-routing-types:gal-label": 13,
    "ietf-routing-types:oam-alert-label": 14,
    "ietf-routing-types:extension-label": 15,
}
SPECIAL_LABEL_NAMES = {label: name for name, label in SPECIAL_LABELS.items()}
