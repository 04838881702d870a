# A budget in LLM tokens, beside an ordinary limit on requests.
domain: llm
rules:
  - name: tokens
    meter: tokens
    limits: [1000/hour]
  - name: requests
    limits: [60/minute]
