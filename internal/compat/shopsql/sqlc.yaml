version: "2"
sql:
  - engine: postgresql
    schema: ../shopdb/schema.sql
    queries: postgres.sql
    gen:
      go: { package: postgres, out: postgres, emit_prepared_queries: true, omit_unused_structs: true }
  - engine: mysql
    schema: mysql_schema.sql
    queries: mysql.sql
    gen:
      go: { package: mysql, out: mysql, emit_prepared_queries: true, omit_unused_structs: true }
