# yaml-language-server: $schema=../docs/job.schema.json
# Copy this beside a folder named scenes. Every deployment here runs it as it is.
input: scenes/*.tif
output: clean/{stem}.tif
steps:
  - median: {footprint: 3}
  - asf: {sizes: [3, 5]}
report: reports/{time}.json
