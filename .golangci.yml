version: "2"
linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, misspell, nolintlint, revive, unconvert, usestdlibvars]
  settings:
    revive:
      rules:
        - name: exported
          arguments: [disableStutteringCheck]
        - name: package-comments
        - name: context-as-argument
          arguments: [{allowTypesBefore: "*testing.T,testing.TB"}]
        - name: error-return
        - name: error-strings
        - name: indent-error-flow
        - name: var-naming
    # Imports run one way; docs/design.md has the picture.
    depguard:
      rules:
        mux:
          files: ["**/mux/**"]
          deny: [{pkg: github.com/dorepo/dorepo/, desc: mux imports nothing of the project}]
          allow: [github.com/dorepo/dorepo/mux]
          list-mode: lax
        handle:
          files: ["**/handle/**", "!**/cmd/**"]
          deny: [{pkg: github.com/dorepo/dorepo/, desc: handle imports nothing of the project}]
          allow: [github.com/dorepo/dorepo/handle]
          list-mode: lax
        dop:
          files: ["**/dop/**", "!$test"]
          deny: [{pkg: github.com/dorepo/dorepo/, desc: dop imports only mux and handle}]
          allow: [github.com/dorepo/dorepo/dop, github.com/dorepo/dorepo/mux, github.com/dorepo/dorepo/handle]
          list-mode: lax
        repo:
          files: ["**/repo/*.go", "**/repo/rights/**", "**/repo/search/**", "**/repo/spool/**", "!$test"]
          deny: [{pkg: github.com/dorepo/dorepo/, desc: repo imports only handle}]
          allow: [github.com/dorepo/dorepo/repo, github.com/dorepo/dorepo/handle]
          list-mode: lax
        storage:
          files: ["**/storage/**", "!$test"]
          deny: [{pkg: github.com/dorepo/dorepo/, desc: "storage imports only repo, handle and migrations"}]
          allow: [github.com/dorepo/dorepo/storage, github.com/dorepo/dorepo/repo, github.com/dorepo/dorepo/handle, github.com/dorepo/dorepo/migrations]
          list-mode: lax
        operations:
          files: ["**/operations/**", "!$test"]
          deny:
            - {pkg: github.com/dorepo/dorepo/storage, desc: operations reach storage through repo}
            - {pkg: github.com/dorepo/dorepo/cmd, desc: nothing imports cmd}
          list-mode: lax
  exclusions:
    presets: [std-error-handling]
    rules:
      # Only a bare io.EOF ends a stream; one that is wrapped is a failure.
      - {linters: [errorlint], source: '[!=]= io\.EOF'}
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
