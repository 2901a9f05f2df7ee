<?xml version="1.0" encoding="UTF-8"?>
<!-- Builds nothing. It names the jars that onETL needs on Spark's class path. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>tidemark</groupId>
  <artifactId>peers</artifactId>
  <version>0</version>
  <packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>org.mongodb.spark</groupId>
      <artifactId>mongo-spark-connector_2.12</artifactId>
      <version>10.5.0</version>
    </dependency>
  </dependencies>
  <!-- The connector asks for a range of drivers. A fixed one keeps runs comparable. -->
  <dependencyManagement>
    <dependencies>
      <dependency>
        <groupId>org.mongodb</groupId>
        <artifactId>mongodb-driver-sync</artifactId>
        <version>5.1.4</version>
      </dependency>
    </dependencies>
  </dependencyManagement>
</project>
