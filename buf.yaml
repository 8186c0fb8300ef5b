version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
    # The comments are the API reference.
    - COMMENT_SERVICE
    - COMMENT_RPC
    - COMMENT_MESSAGE
    - COMMENT_ENUM
breaking:
  use:
    - FILE
