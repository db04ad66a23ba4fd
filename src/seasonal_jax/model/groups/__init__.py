"""Named axes of groups, Erlang stages, and how a flow is routed through both."""
