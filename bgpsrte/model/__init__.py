"""The YANG view: libyang, configuration trees to values, and state to trees."""
