"""Many workers on NATS JetStream. docs/cluster.md tells how the parts fit."""
