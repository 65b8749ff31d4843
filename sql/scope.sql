-- Which files the views read. These variables are looked up anew by every query:
--   store      the store's folder, as an absolute path
--   community  one community's name, or NULL for all
--   days       a list of dates, or NULL for all
--   version    one version, to read it in place of each day's record
-- They narrow the search for files, so a query about one day costs the same in any size of store.

CREATE MACRO store_pattern() AS
    coalesce(regexp_replace(getvariable('store')::VARCHAR, '[*?[]', '[\0]', 'g'), '/dev/null');

CREATE MACRO community_pattern() AS 'community=' || coalesce(url_encode(getvariable('community')::VARCHAR), '*');

CREATE MACRO stage_patterns(version, stage, file) AS list_transform(
    coalesce(getvariable('days')::DATE[]::VARCHAR[], ['*']),
    lambda day: concat(
        store_pattern(), '/runs/', community_pattern(), '/day=', day, '/version=', coalesce(version::VARCHAR, '*'),
        '/stage=', stage, '/', file
    )
);

CREATE MACRO run_patterns(version, stage, file) AS stage_patterns(version, stage, 'attempt=*/' || file);

-- The last folder of that key. Hive partitioning would be misled by a store inside `day=x`, or a community called NULL.
CREATE MACRO folder_value(path, key) AS regexp_extract(path, '.*/' || key || '=([^/]*)/', 1);

CREATE MACRO community_of(path) AS url_decode(folder_value(path, 'community'));

CREATE MACRO attempt_of(path) AS {
    community: community_of(path),
    day: folder_value(path, 'day')::DATE,
    version: folder_value(path, 'version')::INTEGER,
    stage: folder_value(path, 'stage'),
    attempt: folder_value(path, 'attempt')::INTEGER
};
